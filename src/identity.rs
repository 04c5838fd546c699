//! When two plans, or two runs of one plan, give the same rows.

use std::sync::Arc;

use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, LogicalPlan, TableScan};

/// The table behind a scan. DataFusion compares scans by name alone, although `range(3)` and `range(5)` have the same
/// name, and so do the tables of all DataFrames.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TableIdentity(usize);

impl TableIdentity {
    pub fn of(scan: &TableScan) -> Self {
        let provider = source_as_provider(&scan.source);
        Self(provider.map_or(Arc::as_ptr(&scan.source).addr(), |provider| Arc::as_ptr(&provider).addr()))
    }

    /// The tables that `plan` reads, in order.
    pub fn all(plan: &LogicalPlan) -> Vec<Self> {
        let mut tables = vec![];
        let _infallible = plan.apply_with_subqueries(|plan| {
            if let LogicalPlan::TableScan(scan) = plan {
                tables.push(Self::of(scan));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        tables
    }
}

/// Whether both are the same operators over the same tables.
pub fn is_same_plan(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    a == b && TableIdentity::all(a) == TableIdentity::all(b)
}

/// Whether the scan reads the previous round of a recursive CTE, which can be read only once.
fn is_work_table(scan: &TableScan) -> bool {
    source_as_provider(&scan.source).is_ok_and(|provider| provider.downcast_ref::<CteWorkTable>().is_some())
}

pub fn reads_files(scan: &TableScan) -> bool {
    source_as_provider(&scan.source).is_ok_and(|provider| provider.downcast_ref::<ListingTable>().is_some())
}

pub fn reads_work_table(plan: &LogicalPlan) -> bool {
    plan.exists(|plan| Ok(matches!(plan, LogicalPlan::TableScan(scan) if is_work_table(scan)))).unwrap_or(true)
}

/// Whether running the plan twice gives the same rows twice.
pub fn is_repeatable(plan: &LogicalPlan) -> bool {
    !has_operator(plan, |plan| {
        let repeatable = match plan {
            LogicalPlan::TableScan(scan) => scan.fetch.is_none() && !is_work_table(scan),
            LogicalPlan::Aggregate(aggregate) => is_exact(aggregate),
            // Rows that tie on all their columns are the same rows.
            LogicalPlan::Sort(sort) => sort.fetch.is_none() || is_in_full_order(plan),
            LogicalPlan::Limit(limit) => is_in_full_order(&limit.input),
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Join(_) | LogicalPlan::Union(_) => true,
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Subquery(_) | LogicalPlan::Unnest(_) => true,
            LogicalPlan::Values(_) | LogicalPlan::EmptyRelation(_) | LogicalPlan::Distinct(Distinct::All(_)) => true,
            _ => false,
        };
        !repeatable || plan.expressions().iter().any(Expr::is_volatile)
    })
}

/// Whether a physical plan for it can be run again. Joins, sorts and aggregates leave dynamic filters behind.
pub fn keeps_no_state(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let is_simple = |own: &LogicalPlan| {
        matches!(own, TableScan(_) | Projection(_) | Filter(_) | SubqueryAlias(_) | Union(_) | Unnest(_))
    };
    is_repeatable(plan) && !has_operator(plan, |own| !is_simple(own))
}

/// Whether no result depends on the order of the rows.
fn is_exact(aggregate: &Aggregate) -> bool {
    let results = aggregate.schema.fields().iter().rev();
    aggregate.aggr_expr.iter().rev().zip(results).all(|(expr, result)| match expr.clone().unalias() {
        Expr::AggregateFunction(call) => match call.func.name() {
            "count" | "min" | "max" | "bit_and" | "bit_or" | "bool_and" | "bool_or" => true,
            "sum" => !result.data_type().is_floating(),
            _ => false,
        },
        _ => false,
    })
}

fn is_in_full_order(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Sort(sort) => plan
            .schema()
            .columns()
            .iter()
            .all(|column| sort.expr.iter().any(|key| key.expr.try_as_col() == Some(column))),
        LogicalPlan::Projection(constants) => !constants.expr.iter().any(Expr::any_column_refs),
        _ => false,
    }
}

/// Whether `plan` or one of its subqueries has an operator that passes `test`.
pub fn has_operator(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    search(plan, &mut test)
}

/// Rules ask dozens of times for each statement, and DataFusion's own walk would take most of their time.
#[recursive::recursive]
fn search(plan: &LogicalPlan, test: &mut dyn FnMut(&LogicalPlan) -> bool) -> bool {
    let (mut open, is_column) = (vec![plan], |expr: &Expr| expr.try_as_col().is_some());
    while let Some(plan) = open.pop() {
        match plan {
            _ if test(plan) => return true,
            LogicalPlan::Join(join)
                if join.filter.is_none() && join.on.iter().all(|(a, b)| is_column(a) && is_column(b)) =>
            {
                open.extend([&*join.right, &*join.left])
            }
            LogicalPlan::Projection(projection) if projection.expr.iter().all(is_column) => {
                open.push(&projection.input)
            }
            LogicalPlan::SubqueryAlias(alias) => open.push(&alias.input),
            LogicalPlan::TableScan(scan) if scan.filters.is_empty() => {}
            _ if stops(plan.apply_subqueries(|subquery| stop_if(search(subquery, test)))) => return true,
            _ => open.extend(plan.inputs().into_iter().rev()),
        }
    }
    false
}

/// Whether some part of an expression of the operator `plan` passes `test`.
pub fn has_expr(plan: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> bool {
    stops(plan.apply_expressions(|expr| match expr {
        Expr::Column(_) => stop_if(test(expr)),
        _ => expr.apply(|part| stop_if(test(part))),
    }))
}

fn stop_if(found: bool) -> Result<TreeNodeRecursion> {
    Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
}

fn stops(walk: Result<TreeNodeRecursion>) -> bool {
    matches!(walk, Ok(TreeNodeRecursion::Stop))
}

pub fn is_distinct(aggregate: &Aggregate) -> bool {
    aggregate.aggr_expr.is_empty() && !matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)] | [])
}

pub fn has_join(plan: &LogicalPlan) -> bool {
    has_operator(plan, |plan| matches!(plan, LogicalPlan::Join(_)))
}

/// Whether running the plan changes nothing, and gives the rows of a query.
pub fn is_query(plan: &LogicalPlan) -> bool {
    !matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Copy(_) | LogicalPlan::Analyze(_))
}
