//! The query planner, which wraps the one that the session already has.
//!
//! That planner knows no logical node of ours, so each aggregate that is recognised is handed to it as the scan of a
//! table. When it asks the table for a physical plan, `choice` decides what to run, and the inputs go through the same
//! planner again. The physical optimiser runs once, over the whole result.

mod choice;
mod explain_function;
mod key_joins;
mod table;
mod unoptimized;

use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Aggregate, Explain, ExplainFormat, LogicalPlan, WriteOp};
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
pub use explain_function::ExplainFunction;

use self::table::CountTable;
use self::unoptimized::{Unoptimized, unseal};
use crate::cluster;
use crate::config::Settings;
use crate::exec::{FallbackExec, Risks, SharpCountExec};
use crate::identity::{has_join, has_operator, is_query, is_same_plan};
use crate::recognize::{Floats, Limited, ViewPlan, may_fail, recognize};
use crate::rules::resolve_shared_columns;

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
            Some(state) if is_needed && !cluster::is_coordinator(session.config()) => {
                let (risks, stock) = (Risks { memory: false, values: true }, Arc::clone(&self.inner));
                Arc::new(FallbackExec::new(ours, risks, stock, plan.clone(), state.clone()))
            }
            _ => ours,
        }
    }
}

fn has_candidate(plan: &LogicalPlan) -> bool {
    has_operator(plan, |plan| matches!(plan, LogicalPlan::Aggregate(aggregate) if has_join(&aggregate.input)))
}

#[async_trait]
impl QueryPlanner for SharpPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        if !Settings::of(session.config_options()).enabled || !has_candidate(plan) {
            return self.delegate(plan, session).await;
        }
        let rewriter = Rewriter::new(self.clone(), session).await;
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

/// The planner, with what it needs for one statement.
#[derive(Clone)]
struct Rewriter {
    planner: SharpPlanner,
    views: Arc<[ViewPlan]>,
    /// The different aggregates that have been replaced.
    replaced: Arc<Mutex<Vec<LogicalPlan>>>,
}

impl Rewriter {
    async fn new(planner: SharpPlanner, session: &dyn Session) -> Self {
        Self { planner, views: plan_views(session).await.into(), replaced: Arc::default() }
    }

    /// The name of the table that stands for `aggregate`. DataFusion tells scans apart by their names and columns alone,
    /// and runs subqueries that it takes to be equal only once.
    fn name_for(&self, aggregate: &Aggregate) -> String {
        let plan = LogicalPlan::Aggregate(aggregate.clone());
        let mut replaced = self.replaced.lock().unwrap_or_else(PoisonError::into_inner);
        let number = replaced.iter().position(|known| is_same_plan(known, &plan)).unwrap_or_else(|| {
            replaced.push(plan);
            replaced.len() - 1
        });
        format!("sharpcq_{number}")
    }

    /// Replaces the topmost aggregates that are recognised. Those below them are seen when their inputs are planned.
    fn rewrite(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let mut limited = Limited::default();
        let replaced = plan.transform_down_with_subqueries(|plan| {
            let is_limited = limited.enter(&plan);
            let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
            match has_join(&aggregate.input).then(|| recognize(aggregate, &self.views, is_limited, Floats::Bits)) {
                Some(Ok(recognized)) => Ok(Transformed::yes(CountTable::scan(self.clone(), aggregate, recognized)?)),
                Some(Err(declined)) => {
                    tracing::debug!(reason = declined.0, "left to DataFusion");
                    Ok(Transformed::no(plan))
                }
                None => Ok(Transformed::no(plan)),
            }
        });
        Ok(replaced?.data)
    }

    /// Plans a part of a statement, rewritten but not yet optimised.
    async fn plan_part(&self, plan: LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        self.plan_as_is(&self.rewrite(plan)?, session).await
    }

    async fn plan_as_is(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        unseal(self.planner.delegate(plan, &Unoptimized::new(session)).await?)
    }

    /// Shows the logical plan as DataFusion made it. A box of the tree format is too small for a decomposition, so
    /// there the decompositions follow the tree.
    async fn explain(&self, explain: &Explain, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        if !matches!(explain.explain_format, ExplainFormat::Indent | ExplainFormat::Tree) {
            return self.planner.delegate(&LogicalPlan::Explain(explain.clone()), session).await;
        }
        let rewritten = self.rewrite(explain.plan.as_ref().clone())?;
        let statement = LogicalPlan::Explain(Explain { plan: Arc::new(rewritten.clone()), ..explain.clone() });
        let plan = self.planner.delegate(&statement, session).await?;
        let Some(shown) = plan.downcast_ref::<ExplainExec>() else { return Ok(plan) };
        let mut descriptions = String::new();
        if explain.explain_format == ExplainFormat::Tree && explain.logical_optimization_succeeded {
            self.plan_as_is(&rewritten, session).await?.apply(|plan| {
                descriptions
                    .extend(plan.downcast_ref().map(|count: &SharpCountExec| format!("\n{}", count.describe())));
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        let plans = shown.stringified_plans().iter().map(|StringifiedPlan { plan_type, plan }| match plan_type {
            PlanType::FinalLogicalPlan => {
                StringifiedPlan::new(plan_type.clone(), explain.plan.display_indent().to_string())
            }
            PlanType::FinalPhysicalPlan => StringifiedPlan::new(plan_type.clone(), format!("{plan}{descriptions}")),
            _ => StringifiedPlan::new(plan_type.clone(), plan.as_str()),
        });
        Ok(Arc::new(ExplainExec::new(shown.schema(), plans.collect(), shown.verbose())))
    }
}

async fn plan_views(session: &dyn Session) -> Vec<ViewPlan> {
    let mut views = vec![];
    let Some(state) = session.as_any().downcast_ref::<SessionState>() else { return views };
    for (name, query) in &Settings::of(session.config_options()).views {
        let scan = format!("SELECT * FROM {}", TableReference::parse_str(name).to_quoted_string());
        let plans = futures::future::try_join(optimized(state, query), optimized(state, &scan)).await;
        views.push(ViewPlan { name: name.clone(), plans: plans.map_err(|error| error.strip_backtrace()) });
    }
    views
}

async fn optimized(state: &SessionState, sql: &str) -> Result<LogicalPlan> {
    let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
    state.optimize(&state.statement_to_plan(resolve_shared_columns(state, statement).await).await?)
}
