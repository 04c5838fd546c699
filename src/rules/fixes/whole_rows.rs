//! Counts the rows of a table in `COUNT(t.*)` and `COUNT(DISTINCT t.*)`, as PostgreSQL does. DataFusion reads both as
//! `COUNT(1)`.
//!
//! ```sql
//! SELECT COUNT(DISTINCT p.*) FROM u LEFT JOIN p ON …
//! -- is
//! SELECT COUNT(DISTINCT CASE WHEN present THEN (p.a, p.b) END) FROM u LEFT JOIN (SELECT *, true AS present FROM p) ON …
//! ```
//!
//! Sound because `present` is NULL in just the rows that an outer join adds. A stored row of NULLs counts.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::functions::core::r#struct;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawAggregateExpr, RawWindowExpr};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Projection, lit, when};
use datafusion::optimizer::AnalyzerRule;

use crate::rules::plans::count_arguments;

#[derive(Debug)]
pub struct WholeRows;

#[expect(deprecated, reason = "DataFusion's SQL planner still makes it")]
fn table_of(arguments: &[Expr]) -> Option<&TableReference> {
    if let [Expr::Wildcard { qualifier, .. }] = arguments { qualifier.as_ref() } else { None }
}

/// Keeps `t.*` as it is until the columns are known.
impl ExprPlanner for WholeRows {
    fn plan_aggregate(&self, call: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        if call.func.name() != "count" || table_of(&call.args).is_none() {
            return Ok(PlannerResult::Original(call));
        }
        let RawAggregateExpr { func, args, distinct, filter, order_by, null_treatment } = call;
        let call = AggregateFunction::new_udf(func, args, distinct, filter, order_by, null_treatment);
        Ok(PlannerResult::Planned(Expr::AggregateFunction(call)))
    }

    fn plan_window(&self, raw: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        if raw.func_def.name() != "count" || table_of(&raw.args).is_none() {
            return Ok(PlannerResult::Original(raw));
        }
        let mut call = WindowFunction::new(raw.func_def, raw.args);
        let own = &mut call.params;
        (own.partition_by, own.order_by, own.window_frame) = (raw.partition_by, raw.order_by, raw.window_frame);
        (own.filter, own.null_treatment, own.distinct) = (raw.filter, raw.null_treatment, raw.distinct);
        Ok(PlannerResult::Planned(call.into()))
    }
}

impl AnalyzerRule for WholeRows {
    fn name(&self) -> &str {
        "sharpcq_whole_rows"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(expand).data()
    }
}

fn expand(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut input = match &plan {
        LogicalPlan::Aggregate(aggregate) => Arc::clone(&aggregate.input),
        LogicalPlan::Window(window) => Arc::clone(&window.input),
        _ => return Ok(Transformed::no(plan)),
    };
    let (names, columns) = (NamePreserver::new(&plan), plan.schema().columns());
    let expanded = plan.map_expressions(|expr| {
        let name = names.save(&expr);
        let expr = expr.transform_up(|mut expr| {
            let Some((arguments, distinct)) = count_arguments(&mut expr) else { return Ok(Transformed::no(expr)) };
            let Some(table) = table_of(arguments) else { return Ok(Transformed::no(expr)) };
            let fields = input.schema().fields_indices_with_qualified(table).into_iter();
            let fields = fields.map(|field| Expr::from(input.schema().qualified_field(field)));
            let row = if distinct { r#struct().call(fields.collect()) } else { lit(1i64) };
            if !is_padded(&input, table) {
                *arguments = vec![row];
                return Ok(Transformed::yes(expr));
            }
            let present = Column::from_name(format!("__{table}_present"));
            if !input.schema().has_column(&present) {
                input = Arc::new(mark(input.as_ref().clone(), table, &present.name)?);
            }
            *arguments = vec![when(Expr::Column(present).is_not_null(), row).end()?];
            Ok(Transformed::yes(expr))
        })?;
        Ok(if expr.transformed { expr.update_data(|expr| name.restore(expr)) } else { expr })
    })?;
    if !expanded.transformed {
        return Ok(expanded);
    }
    let plan = expanded.data.map_children(|_| Ok(Transformed::yes(input.as_ref().clone())))?.data.recompute_schema()?;
    if plan.schema().columns() == columns {
        return Ok(Transformed::yes(plan));
    }
    let columns = columns.into_iter().map(Expr::Column).collect();
    Projection::try_new(columns, Arc::new(plan)).map(LogicalPlan::Projection).map(Transformed::yes)
}

fn has_table(plan: &LogicalPlan, table: &TableReference) -> bool {
    !plan.schema().fields_indices_with_qualified(table).is_empty()
}

/// Whether the operator gives the columns of its inputs as they are.
fn passes_columns(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(_) | LogicalPlan::Filter(_) | LogicalPlan::Window(_))
}

/// Whether an outer join may add rows in which `table` has none of its own.
#[recursive::recursive]
fn is_padded(plan: &LogicalPlan, table: &TableReference) -> bool {
    let pads = match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Left => has_table(&join.right, table),
        LogicalPlan::Join(join) if join.join_type == JoinType::Right => has_table(&join.left, table),
        LogicalPlan::Join(join) => join.join_type == JoinType::Full,
        _ => false,
    };
    pads || (passes_columns(plan)
        && plan.inputs().iter().any(|input| has_table(input, table) && is_padded(input, table)))
}

/// Gives `table` a column that is always true.
#[recursive::recursive]
fn mark(plan: LogicalPlan, table: &TableReference, name: &str) -> Result<LogicalPlan> {
    if !has_table(&plan, table) {
        return Ok(plan);
    }
    if passes_columns(&plan) {
        return plan.map_children(|input| mark(input, table, name).map(Transformed::yes))?.data.recompute_schema();
    }
    let columns = plan.schema().columns().into_iter().map(Expr::Column).chain([lit(true).alias(name)]);
    Projection::try_new(columns.collect(), Arc::new(plan)).map(LogicalPlan::Projection)
}
