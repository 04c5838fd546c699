//! What one operator is to do, and what it has done.

use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use sharpcq_core::count::Report;
use sharpcq_core::query::{ColumnId, SourceId};

use super::host::HostExpr;
use super::load::Feed;
use super::successor::Successor;
use super::weigh::Contest;
use crate::placement::Locate;
use crate::plan::Spec;

#[derive(Clone, Debug)]
pub struct Job {
    pub spec: Arc<Spec>,
    pub exprs: Vec<HostExpr>,
    /// The stock plan, if the job is to give up where that is faster.
    pub contest: Option<Arc<Contest>>,
    /// What makes that plan. Without one the job is only weighed.
    pub successor: Option<Arc<Successor>>,
    pub(super) inputs: Vec<Arc<dyn ExecutionPlan>>,
    /// For each source.
    pub(super) feeds: Vec<Feed>,
    pub(super) schema: SchemaRef,
    pub(super) locate: Locate,
    /// The filters through which the key ranges of earlier inputs reach the scans of later ones.
    pub(super) filters: Vec<(SourceId, ColumnId, Arc<DynamicFilterPhysicalExpr>)>,
    pub(super) metrics: ExecutionPlanMetricsSet,
    /// What ran for each task.
    pub(super) reports: Arc<Mutex<Vec<Option<Report>>>>,
}

impl Job {
    pub fn new(
        spec: Arc<Spec>,
        exprs: Vec<HostExpr>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
        schema: SchemaRef,
        locate: Locate,
    ) -> Self {
        let reports = Arc::new(Mutex::new(vec![None; spec.plan.tasks.len()]));
        let feeds = Feed::each(inputs.len());
        Self {
            spec,
            exprs,
            contest: None,
            successor: None,
            inputs,
            feeds,
            schema,
            locate,
            filters: vec![],
            metrics: Default::default(),
            reports,
        }
    }

    /// A job that gives the same rows from other inputs, and has not run.
    pub fn with_inputs(&self, spec: Arc<Spec>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let fresh = Self::new(spec, self.exprs.clone(), inputs, Arc::clone(&self.schema), self.locate);
        Self { contest: self.contest.clone(), successor: self.successor.clone(), ..fresh }
    }

    pub fn with_contest(self, contest: Option<Arc<Contest>>) -> Self {
        Self { contest, ..self }
    }

    pub fn with_feeds(self, feeds: Vec<Feed>) -> Self {
        Self { feeds, ..self }
    }

    /// The estimated rows of each input: the most that a source takes of it.
    pub fn input_rows(&self) -> Vec<Option<usize>> {
        let sources = |input| self.feeds.iter().zip(&self.spec.rows).filter(move |(feed, _)| feed.input == input);
        (0..self.inputs.len()).map(|input| sources(input).map(|(_, rows)| *rows).max().flatten()).collect()
    }

    pub(super) fn schema_of(&self, source: SourceId) -> SchemaRef {
        self.feeds[source].schema(self.inputs[self.feeds[source].input].schema())
    }
}
