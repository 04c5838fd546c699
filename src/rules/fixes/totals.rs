//! Keeps a condition that reads no column above an aggregate that has a row even when its input has none.
//!
//! ```sql
//! SELECT COUNT(*) FROM t HAVING (SELECT max(x) FROM u) > 5
//! ```
//!
//! DataFusion moves such a condition below the aggregate, and gives a count of 0 where there should be no row.
//!
//! Sound because a filter may stay where it is.

use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};

pub fn may_push_down(mut plan: &LogicalPlan) -> bool {
    let mut has_constant = false;
    while let LogicalPlan::Filter(filter) = plan {
        has_constant |= !split_conjunction(&filter.predicate).into_iter().all(Expr::any_column_refs);
        plan = &filter.input;
    }
    let LogicalPlan::Aggregate(aggregate) = plan else { return true };
    !(has_constant && matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)]))
}
