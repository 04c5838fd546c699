//! Keeps what is known of a column from being assumed after an outer join or a grouping set has made it NULL.
//!
//! In `t LEFT JOIN u ON t.a = u.a AND u.b = 1`, or under `WHERE b = 1 GROUP BY CUBE (a, b)`, DataFusion takes `b` to be
//! constant to the end. It then closes groups early, so that they come out several times, and drops `b` from an
//! `ORDER BY`. A union keeps only the properties that all its inputs have, so one with an empty input makes it forget.
//!
//! Sound because the union has the same rows, and this runs before any rule relies on an order or a partitioning.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::{AcrossPartitions, ConstExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PiecewiseMergeJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
pub struct SoundPadding;

impl PhysicalOptimizerRule for SoundPadding {
    fn name(&self) -> &str {
        "SoundPadding"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_up(guard).data()
    }
}

fn guard(plan: Plan) -> Result<Transformed<Plan>> {
    if plan.downcast_ref().is_some_and(expands_sets) {
        return forget(plan);
    }
    let mut padded = match join_type(plan.as_ref()) {
        Some(JoinType::Left) => [false, true].into_iter(),
        Some(JoinType::Right) => [true, false].into_iter(),
        Some(JoinType::Full) => [true, true].into_iter(),
        _ => return Ok(Transformed::no(plan)),
    };
    plan.map_children(|input| {
        if padded.next() == Some(true) && input.equivalence_properties().constants().iter().any(misleads) {
            forget(input)
        } else {
            Ok(Transformed::no(input))
        }
    })
}

/// A column of NULLs is still constant when it is padded.
fn misleads(constant: &ConstExpr) -> bool {
    !matches!(&constant.across_partitions, AcrossPartitions::Uniform(Some(value)) if value.is_null())
}

fn forget(plan: Plan) -> Result<Transformed<Plan>> {
    // An endless stream would lose its order too, without which nothing above it could emit a row.
    if plan.boundedness().is_unbounded() {
        return Ok(Transformed::no(plan));
    }
    let nothing = Arc::new(EmptyExec::new(plan.schema()));
    UnionExec::try_new(vec![plan, nothing]).map(Transformed::yes)
}

fn expands_sets(aggregate: &AggregateExec) -> bool {
    *aggregate.mode() == AggregateMode::Partial && aggregate.group_expr().has_grouping_set()
}

fn join_type(plan: &dyn ExecutionPlan) -> Option<JoinType> {
    (plan.downcast_ref().map(|join: &HashJoinExec| *join.join_type()))
        .or_else(|| plan.downcast_ref().map(|join: &NestedLoopJoinExec| *join.join_type()))
        .or_else(|| plan.downcast_ref().map(SortMergeJoinExec::join_type))
        .or_else(|| plan.downcast_ref().map(PiecewiseMergeJoinExec::join_type))
}
