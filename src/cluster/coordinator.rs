//! The outermost planner of a coordinator. It keeps at home the plans that workers cannot run, and explains stages.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{
    DistributedExec, DistributedLeafExec, MaybeEncoded, NetworkBoundaryExt, display_plan_ascii,
};

use super::scans;

/// A plan travels as one message, and holds the in-memory tables that it reads.
const MAX_PLAN_BYTES: usize = 1 << 30;

/// Where the plans of a session run.
#[derive(PartialEq)]
pub enum Placement {
    Workers,
    Home,
}

pub fn is_coordinator(config: &SessionConfig) -> bool {
    config.get_extension::<Placement>().is_some_and(|placement| *placement == Placement::Workers)
}

#[derive(Debug)]
pub struct Coordinator {
    pub local: Arc<dyn QueryPlanner + Send + Sync>,
    pub distributed: Arc<dyn QueryPlanner + Send + Sync>,
}

#[async_trait]
impl QueryPlanner for Coordinator {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        if !is_coordinator(session.config()) {
            return self.local.create_physical_plan(plan, session).await;
        }
        if let LogicalPlan::Explain(explain) = plan {
            return self.explain(explain, session).await;
        }
        let distributed = self.distributed.create_physical_plan(plan, session).await?;
        let Some(reason) = obstacle(&distributed, session)? else { return Ok(distributed) };
        tracing::debug!(reason, "not sent to the workers");
        self.local.create_physical_plan(plan, &at_home(session)?).await
    }
}

impl Coordinator {
    /// DataFusion explains a plan before it is distributed. This shows the stages in its place, or why there are none.
    async fn explain(&self, explain: &Explain, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let statement = LogicalPlan::Explain(explain.clone());
        let distributed = match explain.logical_optimization_succeeded {
            true => self.distributed.create_physical_plan(&explain.plan, session).await.ok(),
            false => None,
        };
        let Some(distributed) = distributed else { return self.local.create_physical_plan(&statement, session).await };
        let reason = obstacle(&distributed, session)?;
        let plan = match reason {
            Some(_) => self.local.create_physical_plan(&statement, &at_home(session)?).await?,
            None => self.local.create_physical_plan(&statement, session).await?,
        };
        let Some(shown) = plan.downcast_ref::<ExplainExec>() else { return Ok(plan) };
        let physical = |own: &str| match &reason {
            None if distributed.is::<DistributedExec>() => display_plan_ascii(distributed.as_ref(), false),
            _ => {
                let reason = reason.as_deref().unwrap_or("no step is worth dividing");
                format!("{}\nNot sent to the workers: {reason}.\n", own.trim_end())
            }
        };
        let plans = shown.stringified_plans().iter().map(|own| match own.plan_type {
            PlanType::FinalPhysicalPlan => StringifiedPlan::new(PlanType::FinalPhysicalPlan, physical(&own.plan)),
            _ => own.clone(),
        });
        Ok(Arc::new(ExplainExec::new(shown.schema(), plans.collect(), shown.verbose())))
    }
}

fn at_home(session: &dyn Session) -> Result<SessionState> {
    let state = session.as_any().downcast_ref::<SessionState>();
    let mut state = state.ok_or_else(|| plan_datafusion_err!("a coordinator needs a SessionState"))?.clone();
    state.config_mut().set_extension(Arc::new(Placement::Home));
    Ok(state)
}

/// Why workers cannot run their part of a distributed plan.
fn obstacle(plan: &Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Option<String>> {
    let mut reason = None;
    plan.apply(|plan| {
        reason = match plan.is::<RecursiveQueryExec>() {
            true => Some("a stage can be read only once, and the query is recursive".to_owned()),
            false => scans::obstacle(undivided(plan), session.config()),
        };
        Ok(if reason.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    plan.apply(|plan| {
        if reason.is_some() {
            return Ok(TreeNodeRecursion::Stop);
        }
        if !plan.is_network_boundary() {
            return Ok(TreeNodeRecursion::Continue);
        }
        let stages = Arc::clone(plan).transform_up(|plan| {
            Ok(Transformed::new_transformed(Arc::clone(undivided(&plan)), plan.is::<DistributedLeafExec>()))
        })?;
        reason = match MaybeEncoded::Decoded(stages.data).encode(&session.task_ctx()) {
            Ok(bytes) if bytes.len() <= MAX_PLAN_BYTES => None,
            Ok(_) => Some("its tables in memory are too large to send".to_owned()),
            Err(error) => {
                tracing::debug!(%error, "serialising a stage");
                Some("one of its operators cannot be serialised".to_owned())
            }
        };
        Ok(TreeNodeRecursion::Jump)
    })?;
    Ok(reason)
}

fn undivided(plan: &Arc<dyn ExecutionPlan>) -> &Arc<dyn ExecutionPlan> {
    plan.downcast_ref::<DistributedLeafExec>().map_or(plan, DistributedLeafExec::original)
}
