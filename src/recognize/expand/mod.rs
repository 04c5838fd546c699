//! Spells joins that cannot be flattened as a `UNION ALL` of joins that can.
//!
//! ```sql
//! a FULL JOIN b ON a.k = b.k                    -- a LEFT JOIN b, and the rows of b with no match
//! a LEFT JOIN b ON a.x = b.x OR a.y = b.y       -- a JOIN b, and the rows of a with no match on x, and none on y
//! a JOIN b ON b.id = ANY(a.ids)                 -- b joined to the distinct elements of each array
//! ```
//!
//! A union moves up through any operator that treats each row alone: a projection, a filter, an inner join, or the
//! kept side of another join. Each side is read more than once, so it must give the same rows every time.

mod arrays;
mod sides;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, Union};
use itertools::Itertools;

use self::sides::{Sides, padded, with_schema};
use super::expr::is_movable;
use crate::identity::is_distinct;
use crate::identity::{has_operator, is_repeatable};
use crate::logical::columns_of;

/// The most branches that one join is spelled as.
const MAX_BRANCHES: usize = 12;

/// `plan` with such joins spelled out, if it has any. The union stands where [`union_below`](super::joins::union_below)
/// looks for it.
pub fn expand(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let is_hard = |plan: &LogicalPlan| match plan {
        LogicalPlan::Join(join) => join.join_type == JoinType::Full || join.filter.is_some(),
        _ => false,
    };
    if !has_operator(plan, is_hard) {
        return Ok(None);
    }
    Ok(Some(below_spine(plan)?).filter(|expanded| expanded != plan))
}

#[recursive::recursive]
fn below_spine(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let inputs = match plan {
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => {
            return over(plan, below_spine(plan.inputs()[0])?);
        }
        LogicalPlan::Aggregate(aggregate) if is_distinct(aggregate) => {
            return over(plan, below_spine(&aggregate.input)?);
        }
        LogicalPlan::Union(union) => union.inputs.iter().map(|input| branches(input)).flatten_ok().try_collect()?,
        _ => branches(plan)?,
    };
    Ok(match <[_; 1]>::try_from(inputs) {
        Ok([only]) if !matches!(plan, LogicalPlan::Union(_)) => only,
        Ok(_) => plan.clone(),
        Err(inputs) => {
            let inputs: Vec<LogicalPlan> = inputs;
            LogicalPlan::Union(Union {
                inputs: inputs.into_iter().map(Arc::new).collect(),
                schema: Arc::clone(plan.schema()),
            })
        }
    })
}

/// The operator `plan` over another input with the same columns.
fn over(plan: &LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    Ok(plan.clone().map_children(|_| Ok(Transformed::yes(input.clone())))?.data)
}

/// Plans with the columns of `plan`, whose rows together are its rows.
#[recursive::recursive]
fn branches(plan: &LogicalPlan) -> Result<Vec<LogicalPlan>> {
    let branches = match plan {
        _ if !plan.expressions().iter().all(is_movable) => vec![],
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Unnest(_) => {
            branches(plan.inputs()[0])?.into_iter().map(|input| over(plan, input)).try_collect()?
        }
        LogicalPlan::Join(join) if !join.null_aware => of_join(join)?,
        _ => vec![],
    };
    let is_sound = match &branches[..] {
        [] => false,
        [only] if only == plan => true,
        _ => branches.len() <= MAX_BRANCHES && is_repeatable(plan),
    };
    Ok(if is_sound { branches } else { vec![plan.clone()] })
}

fn of_join(join: &Join) -> Result<Vec<LogicalPlan>> {
    use JoinType::*;
    let split = |side: &LogicalPlan, is_kept| if is_kept { branches(side) } else { Ok(vec![side.clone()]) };
    let lefts = split(&join.left, matches!(join.join_type, Inner | Full | Left | LeftSemi | LeftAnti | LeftMark))?;
    let rights =
        split(&join.right, matches!(join.join_type, Inner | Full | Right | RightSemi | RightAnti | RightMark))?;
    let with = |left: &LogicalPlan, right: &LogicalPlan, join_type| Join {
        left: Arc::new(left.clone()),
        right: Arc::new(right.clone()),
        join_type,
        ..join.clone()
    };
    let mut all = vec![];
    if join.join_type != Full {
        for (left, right) in lefts.iter().cartesian_product(&rights) {
            all.extend(with_plain_condition(with(left, right, join.join_type))?);
        }
        return Ok(all);
    }
    for left in &lefts {
        all.extend(with_plain_condition(with(left, &join.right, Left))?);
    }
    for right in rights {
        let unmatched = |rows, left| Sides::of(&with(left, &rows, Right)).filtered(LeftAnti);
        all.push(padded(lefts.iter().try_fold(right, unmatched)?, &join.schema)?);
    }
    Ok(all)
}

/// `join` without an array in its condition, and without an `OR` unless it is an inner join.
fn with_plain_condition(join: Join) -> Result<Vec<LogicalPlan>> {
    use JoinType::*;
    let sides = join.filter.as_ref().map(|_| Sides::of(&join));
    let is_hard = |sides: &Sides| sides.membership().is_some() || (join.join_type != Inner && sides.choice().is_some());
    let Some(sides) = sides.filter(is_hard) else { return Ok(vec![LogicalPlan::Join(join)]) };
    let rows = match join.join_type {
        Inner => vec![sides.joined()?],
        Left | Right => vec![sides.clone().joined()?, sides.filtered(LeftAnti)?],
        LeftSemi | RightSemi => vec![sides.filtered(LeftSemi)?],
        LeftAnti | RightAnti => vec![sides.filtered(LeftAnti)?],
        LeftMark | RightMark | Full => {
            let columns = columns_of(&sides.kept);
            let (rows, mark): (_, Expr) = sides.marked()?;
            return Ok(vec![with_schema(rows, columns.into_iter().chain([mark]), &join.schema)?]);
        }
    };
    rows.into_iter().map(|rows| padded(rows, &join.schema)).collect()
}
