//! Makes each shared count a stage of its own, with a task on every worker, and gives it its inputs.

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
use futures::future::{join_all, try_join_all};
use itertools::{Itertools, izip};
use sharpcq_core::query::SourceId;

use super::deal::dealt;
use super::grid::{Input, arrange, needs};
use super::scans::{as_scan, is_large};
use super::skew::heaviest;
use super::text::{TextExec, TextOptions};
use crate::exec::SharpCountExec;
use crate::plan::Spec;

type Plan = Arc<dyn ExecutionPlan>;

/// The number of this worker among those that run the same operator, and how many they are.
pub fn position(context: &TaskContext) -> (usize, usize) {
    let task = context.session_config().get_extension::<DistributedTaskContext>();
    task.map_or((0, 1), |task| (task.task_index, task.task_count))
}

pub fn workers(config: &SessionConfig) -> Result<usize> {
    Ok(get_distributed_worker_resolver(config)?.get_urls()?.len())
}

/// The workers that one stage may have.
fn tasks(config: &SessionConfig) -> Result<usize> {
    let most = DistributedConfig::from_session_config(config)?.max_tasks_per_stage;
    Ok(workers(config)?.min(if most == 0 { usize::MAX } else { most }))
}

pub fn tasks_of_count(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    let spec = &event.plan.downcast_ref::<SharpCountExec>()?.job.spec;
    Some(match spec.workers {
        // No input can raise a maximum, and the stage has nothing else that could lower it.
        Some(workers) => Ok(DesiredTaskCountEventResponse::maximum(workers)),
        None if spec.shared => workers(event.session_config).map(DesiredTaskCountEventResponse::desired),
        None => Ok(DesiredTaskCountEventResponse::maximum(1)),
    })
}

/// Prepares the plans of another planner for the distributed one.
#[derive(Debug)]
pub struct CountStages(pub Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait]
impl QueryPlanner for CountStages {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = self.0.create_physical_plan(plan, session).await?;
        let alone = workers(session.config())? == 1;
        let plan = if alone { plan } else { mark_cuts(plan, session).await? };
        let plan = plan.transform_up(with_text_options)?.data;
        if alone { on_the_only_worker(plan, session.config()) } else { Ok(plan) }
    }
}

fn merged(plan: Plan) -> Plan {
    Arc::new(CoalescePartitionsExec::new(plan))
}

fn with_text_options(scan: Plan) -> Result<Transformed<Plan>> {
    Ok(match as_scan(&scan).and_then(TextOptions::of) {
        Some(options) => Transformed::yes(Arc::new(TextExec { scan, options })),
        None => Transformed::no(scan),
    })
}

/// Puts in the operators at which the distributed planner cuts stages: a shuffle or a broadcast below each input of a
/// count, and a merge above it. A count that cannot be shared has its inputs merged instead, so that it sees all of them.
async fn mark_cuts(plan: Plan, session: &dyn Session) -> Result<Plan> {
    let (config, mut counts) = (session.config(), vec![]);
    // The order is that of the rewrite below.
    Arc::clone(&plan).transform_up(|plan| {
        counts.extend(plan.downcast_ref::<SharpCountExec>().cloned());
        Ok(Transformed::no(plan))
    })?;
    let mut surveys = try_join_all(counts.iter().map(|count| survey(count, session))).await?.into_iter();
    let marked = plan.transform_up(|plan| {
        let Some(count) = plan.downcast_ref::<SharpCountExec>() else { return Ok(Transformed::no(plan)) };
        match surveys.next().flatten() {
            Some((workers, inputs)) => Ok(Transformed::yes(merged(on_grids(count, &inputs, workers, config)?))),
            None if count.job.spec.shared => {
                Ok(plan.map_children(|own| Ok(Transformed::yes(broadcast(own))))?.update_data(merged))
            }
            None => plan.map_children(|input| Ok(Transformed::yes(merged(input)))),
        }
    });
    marked.data()
}

fn broadcast(input: Plan) -> Plan {
    merged(Arc::new(BroadcastExec::new(input, 1)))
}

/// The number of workers that share `count`, and what is known of its inputs. `None` unless they are several, and their
/// number is settled before the query runs.
async fn survey(count: &SharpCountExec, session: &dyn Session) -> Result<Option<(usize, Vec<Input>)>> {
    let (config, workers) = (session.config(), tasks(session.config())?);
    if !count.job.spec.shared || workers < 2 || DistributedConfig::from_session_config(config)?.dynamic_task_count {
        return Ok(None);
    }
    let inputs = count.children().into_iter().map(async |input| match is_large(input, config) {
        true => Input { is_large: true, heaviest: heaviest(input, session.task_ctx()).await },
        false => Input { is_large: false, heaviest: vec![] },
    });
    Ok(Some((workers, join_all(inputs.collect::<Vec<_>>()).await)))
}

fn on_grids(count: &SharpCountExec, inputs: &[Input], workers: usize, config: &SessionConfig) -> Result<Plan> {
    let grids = arrange(&count.job, inputs, workers);
    let large = inputs.iter().positions(|input| input.is_large).map(SourceId).collect();
    let spec = Arc::new(Spec { workers: Some(workers), grids, dealt: large, ..Spec::clone(&count.job.spec) });
    let job = count.job.with_inputs(Arc::clone(&spec), count.children().into_iter().cloned().collect());
    let routed =
        izip!(count.children(), inputs, needs(&job, workers)).map(|(plan, input, needs)| match input.is_large {
            true => dealt(Arc::clone(plan), needs, config.target_partitions()),
            false => Ok(broadcast(Arc::clone(plan))),
        });
    Ok(Arc::new(SharpCountExec::new(job.with_inputs(spec, routed.collect::<Result<_>>()?))))
}

/// Sends each count, with its inputs, as one task. The distributed planner would keep a stage of one task at home.
fn on_the_only_worker(plan: Plan, config: &SessionConfig) -> Result<Plan> {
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
