//! A physical rule that sorts the groups of a count on all threads.
//!
//! The stock plan sorts each partition of its groups and merges them. Whichever plan runs below a choice gives its rows
//! in one partition, and DataFusion spreads none for the sake of a sort.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use super::sizes::statistics;
use crate::exec::{ChoiceExec, FallbackExec};

/// Fewer batches than this are sorted in less time than it takes to spread and merge them.
const WORTH_SPREADING: usize = 4;

#[derive(Debug)]
pub struct ParallelSorts;

impl PhysicalOptimizerRule for ParallelSorts {
    fn name(&self) -> &str {
        "SharpParallelSorts"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, config: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let (partitions, least) =
            (config.execution.target_partitions, WORTH_SPREADING * config.execution.batch_size.get());
        if partitions < 2 || !config.optimizer.repartition_sorts || !config.optimizer.enable_round_robin_repartition {
            return Ok(plan);
        }
        let spread = |plan: Arc<dyn ExecutionPlan>| {
            let sort = plan.downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_none());
            let Some(sort) = sort.filter(|sort| is_of_choice(sort.input())) else { return Ok(Transformed::no(plan)) };
            if statistics(sort.input())?.num_rows.get_value().is_some_and(|&rows| rows < least) {
                return Ok(Transformed::no(plan));
            }
            let parts = RepartitionExec::try_new(Arc::clone(sort.input()), Partitioning::RoundRobinBatch(partitions))?;
            let sorted = SortExec::new(sort.expr().clone(), Arc::new(parts)).with_preserve_partitioning(true);
            Ok(Transformed::yes(Arc::new(SortPreservingMergeExec::new(sort.expr().clone(), Arc::new(sorted))) as _))
        };
        plan.transform_up(spread).data()
    }
}

fn is_of_choice(mut plan: &Arc<dyn ExecutionPlan>) -> bool {
    // Each sort reserves memory of its own, so under a limit there is only one.
    let is_unlimited = |fallback: &FallbackExec| !fallback.risks.memory;
    while plan.is::<ProjectionExec>() || plan.is::<FilterExec>() || plan.downcast_ref().is_some_and(is_unlimited) {
        plan = plan.children()[0];
    }
    plan.is::<ChoiceExec>()
}
