//! Keeps projections out of a sort-merge join that has a filter.
//!
//! DataFusion narrows the inputs of the join, but leaves the filter reading the old positions of their columns.
//!
//! Sound because a projection may stay where it is.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::SortMergeJoinExec;

/// No columns, for such a join.
pub fn safe_columns(plan: &Arc<dyn ExecutionPlan>) -> Option<HashSet<usize>> {
    plan.downcast_ref::<SortMergeJoinExec>()?.filter().is_some().then(HashSet::new)
}
