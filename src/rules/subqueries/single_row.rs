//! Tests a correlated aggregate without GROUP BY as the scalar that it is.
//!
//! ```sql
//! WHERE EXISTS (SELECT 1 FROM t WHERE t.k = o.k HAVING COUNT(*) < 2)
//! -- is
//! WHERE (SELECT COUNT(*) < 2 FROM t WHERE t.k = o.k) IS TRUE
//! ```
//!
//! Such an aggregate has a row even if nothing matches. DataFusion groups it by `t.k`, and makes up for the groups that
//! are missing only in a scalar subquery.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

pub fn as_scalar(test: Expr) -> Result<Transformed<Expr>> {
    let (value, subquery, negated) = match &test {
        Expr::Exists(Exists { subquery, negated }) => (None, subquery, *negated),
        Expr::InSubquery(InSubquery { expr, subquery, negated }) => (Some(expr), subquery, *negated),
        _ => return Ok(Transformed::no(test)),
    };
    let LogicalPlan::Projection(select) = &*subquery.subquery else { return Ok(Transformed::no(test)) };
    let (having, row) = match &*select.input {
        LogicalPlan::Filter(filter) if !filter.predicate.contains_outer() => (Some(&filter.predicate), &filter.input),
        _ => (None, &select.input),
    };
    let is_one_row = matches!(&**row, LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty());
    if !is_one_row || !row.exists(|plan| Ok(plan.contains_outer_reference()))? {
        return Ok(Transformed::no(test));
    }
    let scalar = |expr: &Expr| -> Result<Expr> {
        let plan = LogicalPlanBuilder::from(Arc::clone(row)).project([expr.clone()])?.build()?;
        Ok(Expr::ScalarSubquery(subquery.with_plan(Arc::new(plan))))
    };
    let mut holds = having.map(scalar).transpose()?.map_or(lit(true), Expr::is_true);
    if let Some(value) = value {
        holds = holds.and(Expr::clone(value).eq(scalar(&select.expr[0])?));
    }
    Ok(Transformed::yes(if negated { !holds } else { holds }))
}
