//! Whether each stage would reach a worker as it is. DataFusion writes some plans that it cannot read, or reads as
//! others: those that are nested too deeply, that use a scalar subquery of another stage, or that scan no columns. So
//! each stage is written and read back before any is sent.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_distributed::{DistributedCodec, DistributedLeafExec, MaybeEncoded, NetworkBoundaryExt};
use datafusion_proto::bytes::physical_plan_from_bytes_with_proto_converter;
use datafusion_proto::physical_plan::DeduplicatingProtoConverter;

/// A plan travels as one message, and holds the in-memory tables that it reads.
const MAX_PLAN_BYTES: usize = 1 << 30;

type Plan = Arc<dyn ExecutionPlan>;

/// Why some stage of a distributed plan cannot be sent.
pub fn obstacle(plan: &Plan, task: &Arc<TaskContext>) -> Result<Option<String>> {
    let mut reason = None;
    plan.apply(|plan| {
        if let (true, [stage]) = (plan.is_network_boundary(), &plan.children()[..]) {
            reason = obstacle_of_stage(&alone(stage)?, task);
        }
        Ok(if reason.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok(reason.map(str::to_owned))
}

pub fn undivided(plan: &Plan) -> &Plan {
    plan.downcast_ref::<DistributedLeafExec>().map_or(plan, DistributedLeafExec::original)
}

/// The stage without those that it reads.
fn alone(stage: &Plan) -> Result<Plan> {
    let cut = Arc::clone(stage).transform_down(|plan| {
        Ok(if plan.is_network_boundary() {
            let partitions = plan.output_partitioning().partition_count();
            Transformed::yes(Arc::new(EmptyExec::new(plan.schema()).with_partitions(partitions)) as _)
        } else {
            Transformed::new_transformed(Arc::clone(undivided(&plan)), plan.is::<DistributedLeafExec>())
        })
    });
    Ok(cut?.data)
}

fn obstacle_of_stage(stage: &Plan, task: &Arc<TaskContext>) -> Option<&'static str> {
    // Such a scan is read back with the right schema, but then gives its column all the same.
    if stage.exists(|plan| Ok(plan.is::<LazyMemoryExec>() && plan.schema().fields().is_empty())).unwrap_or(true) {
        return Some("workers cannot generate a series without its column");
    }
    let codec = DistributedCodec::new_combined_with_user(task.session_config());
    let arrived = match MaybeEncoded::Decoded(Arc::clone(stage)).encode(task) {
        Ok(bytes) if bytes.len() > MAX_PLAN_BYTES => return Some("its tables in memory are too large to send"),
        Ok(bytes) => {
            physical_plan_from_bytes_with_proto_converter(&bytes, task, &codec, &DeduplicatingProtoConverter::default())
        }
        Err(error) => Err(error),
    };
    match arrived {
        Ok(arrived) if is_alike(stage, &arrived) => None,
        Ok(_) => Some("one of its operators would reach a worker with other columns"),
        Err(error) => {
            tracing::debug!(%error, "serialising a stage");
            Some("one of its operators cannot be serialised")
        }
    }
}

#[recursive::recursive]
fn is_alike(a: &Plan, b: &Plan) -> bool {
    let types = |plan: &Plan| plan.schema().fields().iter().map(|field| field.data_type().clone()).collect::<Vec<_>>();
    let (ours, theirs) = (a.children(), b.children());
    types(a) == types(b) && ours.len() == theirs.len() && ours.into_iter().zip(theirs).all(|(a, b)| is_alike(a, b))
}
