//! Turns subqueries into joins, in DataFusion's place.
//!
//! DataFusion moves the correlated conditions of a subquery to its top, whatever they pass on the way, and finds their
//! columns by name. It gives `IN` two truth values, and takes a scalar subquery to have a row. Each of these changes
//! answers. Here a condition moves only where that is sound, and elsewhere the subquery is joined to the distinct values
//! that it reads (Neumann and Kemper, *Unnesting Arbitrary Queries*). For the usual forms the joins are DataFusion's own.
//!
//! This file finds the subqueries, innermost first. `attach` joins one to the rows outside it, after `lift` has taken
//! the correlation out of its plan, and `domain` supplies the distinct values. A subquery that they cannot take, and
//! those of `UPDATE`, `DELETE` and `MERGE`, stay as they are.

mod attach;
mod build;
mod domain;
mod lift;
mod lifted;
mod single_row;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result, not_impl_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, merge_schema, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Sort, Subquery, WriteOp, try_cast,
};
use datafusion::optimizer::AnalyzerRule;
use itertools::Itertools;

use self::attach::{Asked, OuterRows, Scalars, Truth};
use self::build::{Names, columns_of, filter, on_as_filter, outer_columns, project, subquery_of};
use self::single_row::SingleRow;
use crate::identity::TableIdentity;
use crate::rules::plans::{is_lateral, refresh_schema};

#[derive(Debug)]
pub struct Decorrelate;

impl AnalyzerRule for Decorrelate {
    fn name(&self) -> &str {
        "sharpcq_decorrelate"
    }

    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
        let stop = |plan: &LogicalPlan| match plan {
            LogicalPlan::Subquery(_) => Ok(TreeNodeRecursion::Stop),
            _ => Ok(TreeNodeRecursion::Continue),
        };
        if plan.apply_with_subqueries(stop)? != TreeNodeRecursion::Stop {
            return Ok(plan);
        }
        let scalars = match options.optimizer.enable_physical_uncorrelated_scalar_subquery {
            true => Scalars::JoinCorrelated,
            false => Scalars::JoinAll,
        };
        Walk { names: Names::default(), scalars, enclosing: vec![], tables: vec![] }.rewrite(plan).data()
    }
}

struct Walk {
    names: Names,
    scalars: Scalars,
    /// The columns of each query around the current one.
    enclosing: Vec<DFSchema>,
    /// The tables of the uncorrelated scalar subqueries so far.
    tables: Vec<Vec<TableIdentity>>,
}

impl Walk {
    #[recursive::recursive]
    fn rewrite(&mut self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        // DataFusion takes the rows to change from the filters of these plans, and would overlook a join.
        if matches!(&plan, LogicalPlan::Dml(statement) if !matches!(statement.op, WriteOp::Insert(_))) {
            return Ok(Transformed::no(plan));
        }
        let mut scopes = match &plan {
            LogicalPlan::Join(join) if is_lateral(&join.right) => vec![None, Some(join.left.schema().as_ref().clone())],
            _ => vec![],
        }
        .into_iter();
        let plan = plan.map_children(|input| self.within(scopes.next().flatten(), |walk| walk.rewrite(input)))?;
        let plan = plan.transform_data(|plan| self.rewrite_subqueries(plan))?;
        let plan = if plan.transformed { plan.map_data(refresh_schema)? } else { plan };
        plan.transform_data(|plan| match self.join_subqueries(&plan) {
            Ok(joined) => Ok(joined.map_or(Transformed::no(plan), Transformed::yes)),
            Err(error) => {
                tracing::debug!(%error, "a subquery is left to DataFusion");
                Ok(Transformed::no(plan))
            }
        })
    }

    fn within<T>(&mut self, scope: Option<DFSchema>, work: impl FnOnce(&mut Self) -> T) -> T {
        let depth = self.enclosing.len();
        self.enclosing.extend(scope);
        let outcome = work(self);
        self.enclosing.truncate(depth);
        outcome
    }

    /// Rewrites the insides of the subqueries in the expressions of `plan`.
    fn rewrite_subqueries(&mut self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        if plan.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop))? != TreeNodeRecursion::Stop {
            return Ok(Transformed::no(plan));
        }
        let plan = self.within(Some(merge_schema(&plan.inputs())), |walk| {
            plan.map_subqueries(|node| {
                let LogicalPlan::Subquery(subquery) = node else { return Ok(Transformed::no(node)) };
                let plan = walk.rewrite(Arc::unwrap_or_clone(subquery.subquery))?.data;
                let outer_ref_columns = plan.all_out_ref_exprs();
                let subquery = Subquery { subquery: Arc::new(plan), outer_ref_columns, spans: subquery.spans };
                Ok(Transformed::yes(LogicalPlan::Subquery(subquery)))
            })
        })?;
        plan.transform_data(|plan| {
            map_named(plan, |expr| {
                expr.transform_up(|expr| match expr {
                    Expr::ScalarSubquery(subquery) if subquery.outer_ref_columns.is_empty() => {
                        Ok(Transformed::yes(Expr::ScalarSubquery(self.sound_scalar(subquery)?)))
                    }
                    other => Ok(Transformed::no(other)),
                })
            })
        })
    }

    /// Prepares an uncorrelated scalar subquery for DataFusion, which runs it once and needs no join.
    fn sound_scalar(&mut self, subquery: Subquery) -> Result<Subquery> {
        let mut plan = subquery.subquery.as_ref().clone();
        let Ok(value) = columns_of(&plan).into_iter().exactly_one() else { return Ok(subquery) };
        let field = Arc::clone(plan.schema().field(0));
        // With no row it is NULL, but DataFusion goes by the column.
        if !value.nullable(plan.schema())? && SingleRow::of(&plan)?.is_none_or(|row| !row.conditions.is_empty()) {
            plan = project(plan, [try_cast(value, field.data_type().clone()).alias(field.name())])?;
        }
        // Subqueries that compare equal run once, so those over different tables must not.
        let tables = TableIdentity::all(&plan);
        let number = self.tables.iter().position(|known| *known == tables).unwrap_or(self.tables.len());
        self.tables.extend((number == self.tables.len()).then_some(tables));
        if number > 0 {
            plan = LogicalPlanBuilder::from(plan).alias(format!("__scalar_{number}"))?.build()?;
        }
        Ok(subquery.with_plan(Arc::new(plan)))
    }

    /// `plan` with joins in place of its own subqueries, if it has any that need one.
    fn join_subqueries(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        if let LogicalPlan::Join(join) = plan {
            return self.join(join);
        }
        if !plan.expressions().iter().any(|expr| self.scalars.needs_join(expr)) {
            return Ok(None);
        }
        let joined = match (plan, &plan.inputs()[..]) {
            (LogicalPlan::Filter(node), _) => self.filter(node.input.as_ref().clone(), node.predicate.clone())?,
            (LogicalPlan::Sort(sort), _) => self.sort(sort)?,
            (_, [input]) => self.compute(plan.clone(), LogicalPlan::clone(input))?,
            _ => return Ok(None),
        };
        narrow(joined, plan).map(Some)
    }

    fn outer(&self, rows: LogicalPlan) -> OuterRows<'_> {
        OuterRows::new(rows, &self.names, self.scalars)
    }

    fn filter(&self, input: LogicalPlan, condition: Expr) -> Result<LogicalPlan> {
        let (tests, plain): (Vec<_>, Vec<_>) =
            split_conjunction_owned(condition).into_iter().partition(|part| self.scalars.needs_join(part));
        let mut outer = self.outer(filter(input, plain)?);
        let tests: Vec<_> =
            tests.into_iter().map(|test| outer.replace(test, Asked::Required(Truth::True))).try_collect()?;
        filter(outer.rows, tests)
    }

    /// `plan` over `input`, to which the values of its subqueries are joined.
    fn compute(&self, plan: LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
        let mut outer = self.outer(input);
        let plan = map_named(plan, |expr| outer.replace(expr, Asked::Value).map(Transformed::yes))?.data;
        plan.map_children(|_| Ok(Transformed::yes(outer.rows.clone())))?.data.recompute_schema()
    }

    /// Sorts by columns: DataFusion loses track of an order by some expressions, and then rejects its own plan.
    fn sort(&self, sort: &Sort) -> Result<LogicalPlan> {
        let (mut outer, mut values) = (self.outer(with_outer_columns(sort)?), vec![]);
        let keys = sort.expr.iter().map(|key| {
            if !self.scalars.needs_join(&key.expr) {
                return Ok(key.clone());
            }
            let (value, column) = self.names.column("key", outer.replace(key.expr.clone(), Asked::Value)?);
            values.push(value);
            Ok(key.with_expr(column))
        });
        let expr = keys.collect::<Result<_>>()?;
        let columns = columns_of(&outer.rows).into_iter().chain(values);
        Ok(LogicalPlan::Sort(Sort { expr, input: Arc::new(project(outer.rows, columns)?), fetch: sort.fetch }))
    }

    fn join(&self, join: &Join) -> Result<Option<LogicalPlan>> {
        // DataFusion does not mark a LATERAL that reads this side only in a subquery of its own.
        let is_enclosing = |column: &Column| self.enclosing.iter().any(|scope| scope.has_column(column));
        let mut read = outer_columns(&join.right);
        read.retain(|column| {
            join.left.schema().has_column(column) && (is_lateral(&join.right) || !is_enclosing(column))
        });
        if read.is_empty() && !join.filter.iter().any(|filter| self.scalars.needs_join(filter)) {
            return Ok(None);
        }
        let whole = LogicalPlan::Join(join.clone());
        let (mut tests, mut on): (Vec<_>, Vec<_>) = on_as_filter(join).partition(|part| self.scalars.needs_join(part));
        let mut sides = [&join.left, &join.right].map(|side| self.outer(side.as_ref().clone()));
        // Only the condition of an inner join can wait for its rows. Any other gets its values from one of the sides.
        for test in tests.extract_if(.., |_| join.join_type != JoinType::Inner) {
            let one_sided = |expr: Expr| {
                if subquery_of(&expr).is_none() || !self.scalars.needs_join(&expr) {
                    return Ok(Transformed::no(expr));
                }
                let columns = columns_read(&expr);
                let reads = |side: &OuterRows| columns.iter().any(|column| side.rows.schema().has_column(column));
                let side = match sides.each_ref().map(reads) {
                    [_, false] => 0,
                    [false, true] if read.is_empty() => 1,
                    _ => return not_impl_err!("a subquery in the condition of an outer join reads both sides"),
                };
                sides[side].replace(expr, Asked::Value).map(Transformed::yes)
            };
            on.push(test.transform_up(one_sided)?.data);
        }
        let [left, right] = sides;
        let joined = match read.is_empty() {
            true => build::join(left.rows, join.join_type, right.rows, on)?,
            false => left.lateral(join.join_type, &right.rows, read, on)?,
        };
        let joined = match conjunction(tests) {
            Some(tests) => self.filter(joined, tests)?,
            None => joined,
        };
        narrow(joined, &whole).map(Some)
    }
}

/// The columns that `expr` reads, itself or in its subqueries.
fn columns_read(expr: &Expr) -> Vec<Column> {
    let mut columns = expr.column_refs().into_iter().cloned().collect_vec();
    let _infallible = expr.apply(|expr| {
        columns.extend(subquery_of(expr).into_iter().flat_map(|subquery| outer_columns(&subquery.subquery)));
        Ok(TreeNodeRecursion::Continue)
    });
    columns
}

/// The input of an `ORDER BY`, with the columns that its subqueries read but the select list lacks.
fn with_outer_columns(sort: &Sort) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(select) = &*sort.input else { return Ok(sort.input.as_ref().clone()) };
    let read = sort.expr.iter().flat_map(|key| columns_read(&key.expr)).unique();
    let missing = read.filter(|column| !select.schema.has_column(column) && select.input.schema().has_column(column));
    project(select.input.as_ref().clone(), select.expr.iter().cloned().chain(missing.map(Expr::Column)))
}

/// `plan` without the columns that `like` lacks.
fn narrow(plan: LogicalPlan, like: &LogicalPlan) -> Result<LogicalPlan> {
    if plan.schema().columns() == like.schema().columns() { Ok(plan) } else { project(plan, columns_of(like)) }
}

/// Maps the expressions of `plan`, and keeps the names of those that are its columns.
fn map_named(
    plan: LogicalPlan,
    mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let names = (!matches!(plan, LogicalPlan::Sort(_) | LogicalPlan::Values(_))).then(|| NamePreserver::new(&plan));
    let mut named = |expr: Expr| match names.as_ref().map(|names| names.save(&expr)) {
        Some(name) => Ok(rewrite(expr)?.update_data(|expr| name.restore(expr))),
        None => rewrite(expr),
    };
    plan.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => {
            // A key of several sets must stay one key.
            let mut done: Vec<(Expr, Expr)> = vec![];
            expr.map_children(|key| {
                if let Some((_, new)) = done.iter().find(|(old, _)| *old == key) {
                    return Ok(Transformed::yes(new.clone()));
                }
                named(key.clone()).inspect(|new| done.push((key, new.data.clone())))
            })
        }
        other => named(other),
    })
}
