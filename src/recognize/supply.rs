//! The distinct values that a join reads from its kept side, as a plan of their own.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Aggregate, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Projection};
use itertools::Itertools;

use crate::identity::{has_operator, is_distinct};

pub fn distinct(plan: &LogicalPlan, columns: Vec<Column>) -> Result<LogicalPlan> {
    if columns.is_empty() {
        return LogicalPlanBuilder::from(plan.clone()).limit(0, Some(1))?.build();
    }
    let columns = columns.into_iter().map(Expr::Column).collect();
    Ok(LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(plan.clone()), columns, vec![])?))
}

/// The smallest part of `plan` in which `columns` take all the values that they take in `plan`.
pub fn supplier<'a>(mut plan: &'a LogicalPlan, columns: &[Column]) -> &'a LogicalPlan {
    loop {
        let candidates = match plan {
            LogicalPlan::Projection(projection) if only_selects(projection) => plan.inputs(),
            LogicalPlan::Join(join) => match join.join_type {
                JoinType::Inner => plan.inputs(),
                JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => vec![&*join.left],
                JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => vec![&*join.right],
                JoinType::Full => vec![],
            },
            _ => vec![],
        };
        match candidates.into_iter().find(|input| has_all(input, columns)) {
            Some(input) => plan = input,
            None => return plan,
        }
    }
}

/// The distinct values of `columns` in `plan`.
///
/// `derived` are the joins that have such a plan already. Were they given another in this one, each would double the
/// size of the whole. So they run as they stand, with a `DISTINCT` after each operator above them.
#[recursive::recursive]
pub fn values(plan: &LogicalPlan, columns: Vec<Column>, derived: &[Join]) -> Result<LogicalPlan> {
    let is_derived = |part: &LogicalPlan| {
        let is_same =
            |own: &Join, join: &Join| Arc::ptr_eq(&own.left, &join.left) && Arc::ptr_eq(&own.right, &join.right);
        matches!(part, LogicalPlan::Join(join) if derived.iter().any(|own| is_same(own, join)))
    };
    let narrowed = |input: &Arc<LogicalPlan>, read: &[&Column]| {
        let own = input.schema().columns().into_iter().filter(|column| read.contains(&column)).collect_vec();
        if has_operator(input, is_derived) { values(input, own, derived).map(Arc::new) } else { Ok(Arc::clone(input)) }
    };
    let input = match plan {
        _ if !has_operator(plan, is_derived) => plan.clone(),
        LogicalPlan::Projection(own) if only_selects(own) => return values(&own.input, columns, derived),
        LogicalPlan::Join(join) => match join.join_type {
            JoinType::Left if has_all(&join.left, &columns) => return values(&join.left, columns, derived),
            JoinType::Right if has_all(&join.right, &columns) => return values(&join.right, columns, derived),
            _ => {
                let condition = join.on.iter().flat_map(|(left, right)| [left, right]).chain(&join.filter);
                let read = condition.flat_map(Expr::column_refs).chain(&columns).collect_vec();
                let (left, right) = (narrowed(&join.left, &read)?, narrowed(&join.right, &read)?);
                LogicalPlan::Join(Join { left, right, ..join.clone() }).recompute_schema()?
            }
        },
        LogicalPlan::Aggregate(aggregate) if !is_distinct(aggregate) => plan.clone(),
        LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Aggregate(_) => {
            let all = |input: LogicalPlan| values(&input, input.schema().columns(), derived).map(Transformed::yes);
            plan.clone().map_children(all)?.data
        }
        _ => plan.clone(),
    };
    distinct(&input, columns)
}

fn only_selects(projection: &Projection) -> bool {
    projection.expr.iter().all(|expr| matches!(expr, Expr::Column(_)))
}

fn has_all(plan: &LogicalPlan, columns: &[Column]) -> bool {
    let own = plan.schema().columns();
    columns.iter().all(|column| own.contains(column))
}
