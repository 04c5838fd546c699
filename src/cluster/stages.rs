//! Makes each shared count a stage of its own, with a task on every worker.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{
    BroadcastExec, DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedConfig, DistributedExec,
    DistributedTaskContext, NetworkBoundary, NetworkCoalesceExec, Stage, get_distributed_worker_resolver,
};

use crate::exec::SharpCountExec;

/// The number of this worker among those that run the same operator, and how many they are.
pub fn position(context: &TaskContext) -> (usize, usize) {
    let task = context.session_config().get_extension::<DistributedTaskContext>();
    task.map_or((0, 1), |task| (task.task_index, task.task_count))
}

pub fn workers(config: &SessionConfig) -> Result<usize> {
    Ok(get_distributed_worker_resolver(config)?.get_urls()?.len())
}

pub fn tasks_of_count(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    Some(match event.plan.downcast_ref::<SharpCountExec>()?.job.spec.shared {
        true => workers(event.session_config).map(DesiredTaskCountEventResponse::desired),
        false => Ok(DesiredTaskCountEventResponse::maximum(1)),
    })
}

/// Prepares the plans of another planner for the distributed one.
#[derive(Debug)]
pub struct CountStages(pub Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait]
impl QueryPlanner for CountStages {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = self.0.create_physical_plan(plan, session).await?;
        match workers(session.config())? {
            1 => on_the_only_worker(plan, session.config()),
            _ => plan.transform_up(mark_cuts).data(),
        }
    }
}

fn merged(plan: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    Arc::new(CoalescePartitionsExec::new(plan))
}

/// Puts in the operators at which the distributed planner cuts stages: a broadcast below each input of a count, and a
/// merge above it. A count that cannot be shared has its inputs merged instead, so that it sees all of them.
fn mark_cuts(plan: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    match plan.downcast_ref::<SharpCountExec>().map(|count| count.job.spec.shared) {
        None => Ok(Transformed::no(plan)),
        Some(false) => plan.map_children(|input| Ok(Transformed::yes(merged(input)))),
        Some(true) => {
            let broadcast = |input| Ok(Transformed::yes(merged(Arc::new(BroadcastExec::new(input, 1)))));
            Ok(plan.map_children(broadcast)?.update_data(merged))
        }
    }
}

/// Sends each count, with its inputs, as one task. The distributed planner would keep a stage of one task at home.
fn on_the_only_worker(plan: Arc<dyn ExecutionPlan>, config: &SessionConfig) -> Result<Arc<dyn ExecutionPlan>> {
    if plan.is::<AnalyzeExec>() {
        return plan.map_children(|input| on_the_only_worker(input, config).map(Transformed::yes)).data();
    }
    let random = RandomState::new();
    let query = format!("{:016x}{:016x}", random.hash_one(0), random.hash_one(1));
    let query = query.parse().map_err(|_| internal_datafusion_err!("{query} is not a UUID"))?;
    let mut stages = 0;
    let staged = plan.transform_down(|plan| {
        if !plan.is::<SharpCountExec>() {
            return Ok(Transformed::no(plan));
        }
        let boundary = NetworkCoalesceExec::try_new(plan, 1, 1)?;
        let mut stage = boundary.input_stage().clone();
        stages += 1;
        if let Stage::Local(stage) = &mut stage {
            (stage.query_id, stage.num) = (query, stages);
        }
        Ok(Transformed::new(boundary.with_input_stage(stage)? as _, true, TreeNodeRecursion::Jump))
    })?;
    if !staged.transformed {
        return Ok(staged.data);
    }
    let metrics = DistributedConfig::from_session_config(config)?.collect_metrics;
    Ok(Arc::new(DistributedExec::new(merged(staged.data)).with_metrics_collection(metrics)))
}
