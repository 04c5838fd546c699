//! Makes each shared count a stage of its own, with a task on every worker.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion_distributed::{
    BroadcastExec, DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, SessionStateBuilderExt,
    WorkerResolver, get_distributed_worker_resolver,
};

use super::Coordinator;
use super::codec::Codec;
use crate::SharpCqBuilderExt;
use crate::exec::SharpCountExec;
use crate::recognize::CHECKED_COUNT;

/// Prepares the sessions of a `datafusion-distributed` cluster.
pub trait SharpCqClusterExt {
    /// Switches the extension on, and has the session run its plans on `workers`. Call it instead of
    /// `with_distributed_planner`, which it includes.
    #[must_use]
    fn with_sharpcq_coordinator(self, workers: impl WorkerResolver + 'static) -> Self;

    /// Lets the session of a worker read the plans that a coordinator sends.
    #[must_use]
    fn with_sharpcq_worker(self) -> Self;
}

impl SharpCqClusterExt for SessionStateBuilder {
    fn with_sharpcq_coordinator(mut self, workers: impl WorkerResolver + 'static) -> Self {
        self.config().get_or_insert_default().set_extension(Arc::new(Coordinator));
        self.with_sharpcq()
            .with_sharpcq_worker()
            .with_physical_optimizer_rule(Arc::new(CountStages))
            .with_distributed_worker_resolver(workers)
            .with_distributed_desired_task_count_handler(one_task_per_worker)
            .with_distributed_planner()
    }

    fn with_sharpcq_worker(mut self) -> Self {
        self.scalar_functions().get_or_insert_default().push(Arc::new(CHECKED_COUNT.clone()));
        self.with_distributed_user_codec(Codec)
    }
}

fn as_shared(plan: &Arc<dyn ExecutionPlan>) -> Option<&SharpCountExec> {
    plan.downcast_ref::<SharpCountExec>().filter(|count| count.spec.shared)
}

fn one_task_per_worker(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    let count = event.plan.downcast_ref::<SharpCountExec>()?;
    if !count.spec.shared {
        return Some(Ok(DesiredTaskCountEventResponse::maximum(1)));
    }
    let workers = get_distributed_worker_resolver(event.session_config).and_then(|workers| workers.get_urls());
    Some(workers.map(|workers| DesiredTaskCountEventResponse::desired(workers.len())))
}

/// Puts in the operators at which the distributed planner cuts stages: a broadcast below each input of a count, and a
/// merge above it. A count that cannot be shared has its inputs merged instead, so that it sees all of them.
#[derive(Debug)]
struct CountStages;

impl PhysicalOptimizerRule for CountStages {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let merged = |plan| Arc::new(CoalescePartitionsExec::new(plan)) as Arc<dyn ExecutionPlan>;
        let staged = plan.transform_up(|plan| {
            if !plan.is::<SharpCountExec>() {
                return Ok(Transformed::no(plan));
            }
            if as_shared(&plan).is_none() {
                return plan.map_children(|input| Ok(Transformed::yes(merged(input))));
            }
            let count =
                plan.map_children(|input| Ok(Transformed::yes(merged(Arc::new(BroadcastExec::new(input, 1))))))?;
            Ok(count.update_data(merged))
        });
        staged.data()
    }

    fn name(&self) -> &str {
        "sharpcq_count_stages"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
