//! The entry of each statement.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{LogicalPlan, WriteOp};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use super::rewriter::Rewriter;
use super::table::CountTable;
use crate::config::Settings;
use crate::exec::{FallbackExec, Risks, Standby};
use crate::identity::{has_operator, is_query};
use crate::placement::is_coordinator;
use crate::recognize::{Failures, has_candidate, may_fail};

#[derive(Clone, Debug)]
pub struct SharpPlanner {
    inner: Arc<dyn QueryPlanner + Send + Sync>,
}

/// The planner of a session that has set none.
#[derive(Debug)]
struct Stock;

#[async_trait]
impl QueryPlanner for Stock {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        DefaultPhysicalPlanner::default().create_physical_plan(plan, session).await
    }
}

impl SharpPlanner {
    pub fn new(inner: Option<Arc<dyn QueryPlanner + Send + Sync>>) -> Self {
        Self { inner: inner.unwrap_or_else(|| Arc::new(Stock)) }
    }

    pub(super) async fn rewriter(&self, plan: &LogicalPlan, session: &dyn Session) -> Rewriter {
        // A coordinator can run again only a whole query.
        let can_replan = session.as_any().is::<SessionState>() && (is_query(plan) || !is_coordinator(session.config()));
        let failures = if can_replan { Failures::Risked } else { Failures::Avoided };
        Rewriter::new(Arc::clone(&self.inner), CountTable::scan, failures, session).await
    }

    async fn delegate(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        self.inner.create_physical_plan(plan, session).await
    }

    /// `ours`, with the whole stock plan standing by if a count is the input of a join. A join need not read one input
    /// if the other is empty, and which it reads first depends on statistics that a count does not have.
    fn with_fallback(
        &self,
        ours: Arc<dyn ExecutionPlan>,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Arc<dyn ExecutionPlan> {
        let is_risky =
            |join: &LogicalPlan| matches!(join, LogicalPlan::Join(_)) && has_candidate(join) && may_fail(join);
        let is_needed = is_query(plan) && has_operator(plan, is_risky) && !ours.boundedness().is_unbounded();
        match session.as_any().downcast_ref::<SessionState>() {
            Some(state) if is_needed && !is_coordinator(session.config()) => {
                let (risks, stock) = (Risks { memory: false, values: true }, Arc::clone(&self.inner));
                Arc::new(FallbackExec::new(ours, risks, stock, (Standby::Stock, plan.clone()), Arc::new(state.clone())))
            }
            _ => ours,
        }
    }
}

#[async_trait]
impl QueryPlanner for SharpPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        if !Settings::of(session.config_options()).enabled || !has_candidate(plan) {
            return self.delegate(plan, session).await;
        }
        let mut rewriter = self.rewriter(plan, session).await;
        rewriter.is_explained = matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_));
        if let LogicalPlan::Explain(explain) = plan {
            return rewriter.explain(explain, session).await;
        }
        match async { self.delegate(&rewriter.rewrite(plan.clone())?, session).await }.await {
            Ok(ours) => Ok(self.with_fallback(ours, plan, session)),
            // Tables change while an UPDATE or a DELETE is planned.
            Err(error) if matches!(plan, LogicalPlan::Dml(dml) if !matches!(dml.op, WriteOp::Insert(_))) => Err(error),
            // DataFusion refuses some sound plans, as when a cast fails on the statistics of a column.
            Err(error) => {
                tracing::debug!(%error, "planning the statement as stock");
                self.delegate(plan, session).await
            }
        }
    }
}
