//! Replaces the aggregates of one statement, and has the session's own planner plan the parts around and below them.

use std::sync::{Arc, Mutex, PoisonError};

use datafusion::catalog::Session;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Aggregate, Explain, ExplainFormat, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::explain::ExplainExec;

use super::unoptimized::{Unoptimized, unseal};
use super::wide::widen;
use crate::config::{Settings, Strategy};
use crate::exec::SharpCountExec;
use crate::identity::{is_same_plan, reads_work_table};
use crate::recognize::{
    Declined, Failures, Floats, Limited, Recognized, Terms, Top, ViewPlan, is_candidate, recognize,
};
use crate::rules::resolve_shared_columns;

/// Makes the plan that stands for an aggregate that has been recognised.
type Replace = fn(Rewriter, &Aggregate, Recognized) -> Result<LogicalPlan>;

#[derive(Clone)]
pub struct Rewriter {
    pub inner: Arc<dyn QueryPlanner + Send + Sync>,
    replace: Replace,
    views: Arc<[ViewPlan]>,
    /// Whether a plan can stand by for one that fails.
    pub failures: Failures,
    /// Whether the stock plan may be chosen for an aggregate that is recognised.
    pub has_rival: bool,
    /// Whether the plan is made to be shown.
    pub is_explained: bool,
    /// The different aggregates that have been replaced.
    replaced: Arc<Mutex<Vec<LogicalPlan>>>,
}

impl Rewriter {
    pub async fn new(
        inner: Arc<dyn QueryPlanner + Send + Sync>,
        replace: Replace,
        failures: Failures,
        session: &dyn Session,
    ) -> Self {
        let has_rival = Settings::of(session.config_options()).strategy == Strategy::Auto;
        Self {
            inner,
            replace,
            views: plan_views(session).await.into(),
            failures,
            has_rival,
            is_explained: false,
            replaced: Arc::default(),
        }
    }

    pub fn recognize(&self, aggregate: &Aggregate, top: Option<&Top>, floats: Floats) -> Result<Recognized, Declined> {
        let can_replan = floats == Floats::Bits && !reads_work_table(&aggregate.input);
        let failures = if can_replan { self.failures } else { Failures::Avoided };
        let has_rival = self.has_rival && floats == Floats::Bits;
        recognize(aggregate, Terms { views: &self.views, top, floats, failures, has_rival })
    }

    /// The name of the table that stands for `aggregate`. DataFusion tells scans apart by their names and columns alone,
    /// and runs subqueries that it takes to be equal only once.
    pub fn name_for(&self, aggregate: &Aggregate) -> String {
        let plan = LogicalPlan::Aggregate(aggregate.clone());
        let mut replaced = self.replaced.lock().unwrap_or_else(PoisonError::into_inner);
        let number = replaced.iter().position(|known| is_same_plan(known, &plan)).unwrap_or_else(|| {
            replaced.push(plan);
            replaced.len() - 1
        });
        format!("sharpcq_{number}")
    }

    /// Replaces the topmost aggregates that are recognised. Those below them are seen when their inputs are planned.
    pub fn rewrite(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let mut limited = Limited::default();
        let replaced = plan.transform_down_with_subqueries(|plan| {
            let Transformed { data: plan, transformed, .. } = widen(plan)?;
            let top = limited.enter(&plan);
            let LogicalPlan::Aggregate(aggregate) = &plan else {
                return Ok(Transformed::new_transformed(plan, transformed));
            };
            match is_candidate(aggregate).then(|| self.recognize(aggregate, top.as_ref(), Floats::Bits)) {
                Some(Ok(recognized)) => Ok(Transformed::yes((self.replace)(self.clone(), aggregate, recognized)?)),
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
    pub async fn plan_part(&self, plan: LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        self.plan_as_is(&self.rewrite(plan)?, session).await
    }

    pub async fn plan_as_is(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        unseal(self.inner.create_physical_plan(plan, &Unoptimized::new(session)).await?)
    }

    /// Shows the logical plan as DataFusion made it. A box of the tree format is too small for a decomposition, so
    /// there the decompositions follow the tree.
    pub async fn explain(&self, explain: &Explain, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        if !matches!(explain.explain_format, ExplainFormat::Indent | ExplainFormat::Tree) {
            return self.inner.create_physical_plan(&LogicalPlan::Explain(explain.clone()), session).await;
        }
        let rewritten = self.rewrite(explain.plan.as_ref().clone())?;
        let statement = LogicalPlan::Explain(Explain { plan: Arc::new(rewritten.clone()), ..explain.clone() });
        let plan = self.inner.create_physical_plan(&statement, session).await?;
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

pub async fn optimized(state: &SessionState, sql: &str) -> Result<LogicalPlan> {
    let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
    state.optimize(&state.statement_to_plan(resolve_shared_columns(state, statement).await).await?)
}
