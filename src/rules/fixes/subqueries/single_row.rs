//! Reads a subquery that has one row at most as expressions over an aggregate without `GROUP BY`.
//!
//! ```sql
//! (SELECT count(*) + 1 FROM t WHERE t.k = o.k HAVING max(x) > o.x)
//! -- is, after a LEFT JOIN to the groups of t by k
//! CASE WHEN "max(x)" > o.x THEN coalesce("count(*)", 0) + 1 END
//! ```
//!
//! This spares the most common correlated subquery its join to the domain.

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Aggregate, Distinct, Expr, FetchType, LogicalPlan, SkipType};
use itertools::Itertools;

use super::build::{columns_of, substitute};

pub struct SingleRow<'a> {
    /// `None` for a `SELECT` without `FROM`.
    pub aggregate: Option<&'a Aggregate>,
    /// The row exists if these are true.
    pub conditions: Vec<Expr>,
    pub columns: Vec<Expr>,
}

impl<'a> SingleRow<'a> {
    #[recursive::recursive]
    pub fn of(plan: &'a LogicalPlan) -> Result<Option<Self>> {
        let bottom = |aggregate| Ok(Some(Self { aggregate, conditions: vec![], columns: columns_of(plan) }));
        let passes = match plan {
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => return bottom(Some(aggregate)),
            LogicalPlan::EmptyRelation(empty) if empty.produce_one_row && empty.schema.fields().is_empty() => {
                return bottom(None);
            }
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => !plan.expressions().iter().any(Expr::is_volatile),
            other => keeps_some_row(other),
        };
        let Some(mut row) = (if passes { Self::of(plan.inputs()[0])? } else { None }) else { return Ok(None) };
        let inline = |expr: &Expr| by_position(expr.clone().unalias(), plan.inputs()[0].schema(), &row.columns);
        match plan {
            LogicalPlan::Projection(projection) => row.columns = projection.expr.iter().map(inline).try_collect()?,
            LogicalPlan::Filter(filter) => row.conditions.push(inline(&filter.predicate)?),
            _ => {}
        }
        Ok(Some(row))
    }
}

/// Whether the operator gives some of its input's rows as they are, and at least one if there are any.
pub fn keeps_some_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Subquery(_) | LogicalPlan::Distinct(Distinct::All(_)) => true,
        LogicalPlan::Sort(sort) => sort.fetch != Some(0),
        LogicalPlan::Limit(limit) => matches!(
            (limit.get_skip_type(), limit.get_fetch_type()),
            (Ok(SkipType::Literal(0)), Ok(FetchType::Literal(None | Some(1..))))
        ),
        _ => false,
    }
}

/// Replaces each column of `schema` by the expression at its position.
pub fn by_position(expr: Expr, schema: &DFSchema, columns: &[Expr]) -> Result<Expr> {
    substitute(expr, |expr| Some(columns[schema.maybe_index_of_column(expr.try_as_col()?)?].clone()))
}
