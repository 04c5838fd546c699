//! Logical plans, built exactly as given: `LogicalPlanBuilder` resolves names and adds group keys.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Aggregate, Expr, Filter, LogicalPlan, Projection, lit};
use itertools::Itertools;

pub fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

pub fn project(input: LogicalPlan, columns: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    Projection::try_new(columns.into_iter().collect(), Arc::new(input)).map(LogicalPlan::Projection)
}

pub fn filter(input: LogicalPlan, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions.into_iter().filter(|condition| *condition != lit(true))) {
        Some(condition) => Filter::try_new(condition, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

pub fn group(input: LogicalPlan, keys: impl IntoIterator<Item = Expr>, calls: Vec<Expr>) -> Result<LogicalPlan> {
    Aggregate::try_new(Arc::new(input), keys.into_iter().unique().collect(), calls).map(LogicalPlan::Aggregate)
}
