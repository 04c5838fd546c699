//! The outermost planner of a coordinator. It keeps at home the plans that workers cannot run, and explains stages.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_distributed::{DistributedExec, display_plan_ascii};

use super::scans;
use super::transit::{self, undivided};
use crate::exec::{FallbackExec, Risks, Standby};
use crate::identity::{has_join, is_query};
use crate::placement::{Placement, is_coordinator};
use crate::recognize::{may_fail, may_risk_failures};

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
        let distributed = self.distribute(plan, session).await?;
        let Some(reason) = obstacle(plan, &distributed, session)? else {
            return self.with_fallback(distributed, plan, session);
        };
        tracing::debug!(reason, "not sent to the workers");
        self.local.create_physical_plan(plan, &at_home(session)?).await
    }
}

impl Coordinator {
    async fn distribute(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        // A union that interleaves the partitions of its inputs cannot be rebuilt over stages.
        let mut state = state_of(session)?;
        state.config_mut().options_mut().optimizer.prefer_existing_union = true;
        self.distributed.create_physical_plan(plan, &state).await
    }

    /// Has a query run again at home if an expression fails: there it may never see the value that it failed on.
    fn with_fallback(
        &self,
        distributed: Arc<dyn ExecutionPlan>,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let is_risky = || may_fail(plan) || may_risk_failures(plan);
        if !is_query(plan) || !has_join(plan) || distributed.boundedness().is_unbounded() || !is_risky() {
            return Ok(distributed);
        }
        let (risks, local) = (Risks { memory: false, values: true }, Arc::clone(&self.local));
        Ok(Arc::new(FallbackExec::new(
            distributed,
            risks,
            local,
            (Standby::Stock, plan.clone()),
            at_home(session)?.into(),
        )))
    }

    /// DataFusion explains a plan before it is distributed. This shows the stages in its place, or why there are none.
    async fn explain(&self, explain: &Explain, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let statement = LogicalPlan::Explain(explain.clone());
        let distributed = match explain.logical_optimization_succeeded {
            true => self.distribute(&explain.plan, session).await.ok(),
            false => None,
        };
        let Some(distributed) = distributed else { return self.local.create_physical_plan(&statement, session).await };
        let reason = obstacle(&explain.plan, &distributed, session)?;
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

fn state_of(session: &dyn Session) -> Result<SessionState> {
    let state = session.as_any().downcast_ref::<SessionState>();
    state.cloned().ok_or_else(|| plan_datafusion_err!("a coordinator needs a SessionState"))
}

fn at_home(session: &dyn Session) -> Result<SessionState> {
    let mut state = state_of(session)?;
    state.config_mut().set_extension(Arc::new(Placement::Home));
    Ok(state)
}

/// Why workers cannot run their part of a distributed plan.
fn obstacle(query: &LogicalPlan, plan: &Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Option<String>> {
    if scans::reads_json_array(query) {
        return Ok(Some("workers read JSON only with an object on each line".into()));
    }
    let mut reason = None;
    plan.apply(|plan| {
        reason = match plan.is::<RecursiveQueryExec>() {
            true => Some("a stage can be read only once, and the query is recursive".to_owned()),
            false => scans::obstacle(undivided(plan), session.config()),
        };
        Ok(if reason.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    if reason.is_some() { Ok(reason) } else { transit::obstacle(plan, &session.task_ctx()) }
}
