//! The operator as DataFusion sees it.

use std::fmt;
use std::sync::{Arc, PoisonError};

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::{Column, DynamicFilterPhysicalExpr, lit};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, EvaluationType, SchedulingType};
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, ChildPushdownResult, FilterDescription, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties, StatisticsArgs,
    apply_expression_roots,
};
use sharpcq_core::query::{ColumnId, Role, SourceId};

use super::driver::execute;
use super::job::Job;
use super::load::{Layout, is_integer};
use crate::explain::describe;

/// Evaluates the tasks of a plan. It has one output partition, and works on `target_partitions` threads.
#[derive(Clone, Debug)]
pub struct SharpCountExec {
    pub job: Job,
    properties: Arc<PlanProperties>,
}

impl SharpCountExec {
    pub fn new(job: Job) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(1);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&job.schema)),
            partitioning,
            EmissionType::Final,
            Boundedness::Bounded,
        )
        .with_evaluation_type(EvaluationType::Eager)
        .with_scheduling_type(SchedulingType::Cooperative);
        Self { job, properties: Arc::new(properties) }
    }

    /// The queries and their decompositions: those that ran, or else the first choice.
    pub fn describe(&self) -> String {
        describe(&self.job.spec, &self.job.reports.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn is_bounded(&self) -> bool {
        !self.job.inputs.iter().any(|input| input.boundedness().is_unbounded())
    }

    /// The columns that earlier inputs restrict to a range.
    fn restricted_columns(&self) -> Vec<(SourceId, ColumnId)> {
        let layout = Layout::whole(&self.job.spec);
        let links = layout.links.iter().filter(|link| link.waits);
        let mut columns: Vec<_> = links.map(|link| (layout.parts[link.to.0].source, link.to.1)).collect();
        columns.retain(|&(source, column)| is_integer(self.job.schema_of(source).field(column.0).data_type()));
        columns.sort_by_key(|&(source, column)| (self.job.feeds[source].input, column));
        columns.dedup();
        columns
    }
}

impl DisplayAs for SharpCountExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let (queries, inputs) = (self.job.spec.plan.tasks.len(), self.job.spec.plan.sources.join(", "));
        if format == DisplayFormatType::TreeRender {
            return write!(f, "queries={queries}\ninputs={inputs}");
        }
        writeln!(f, "SharpCountExec: queries={queries}, inputs=[{inputs}]")?;
        self.describe().lines().try_for_each(|line| writeln!(f, "  ┊ {line}"))?;
        write!(f, "  ┊ end")
    }
}

impl ExecutionPlan for SharpCountExec {
    fn name(&self) -> &str {
        "SharpCountExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.job.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.job.inputs.len()]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let selections = self.job.feeds.iter().filter_map(|feed| feed.selection.as_ref());
        let selected = selections.flat_map(|own| own.columns.iter().chain([&own.predicate]));
        let exprs = self.job.exprs.iter().map(|own| &own.expr).chain(selected).cloned();
        apply_expression_roots(exprs.chain(self.dynamic_expressions_produced()), f)
    }

    fn dynamic_expressions_produced(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        self.job.filters.iter().map(|(_, _, filter)| Arc::clone(filter) as _).collect()
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let fresh = self.job.with_inputs(Arc::clone(&self.job.spec), inputs).with_feeds(self.job.feeds.clone());
        Ok(Arc::new(Self::new(Job { filters: self.job.filters.clone(), ..fresh })))
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        parent_filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let wanted = phase == FilterPushdownPhase::Post && config.optimizer.enable_join_dynamic_filter_pushdown;
        let columns = if wanted && self.job.filters.is_empty() && !self.job.spec.shared {
            self.restricted_columns()
        } else {
            vec![]
        };
        let children = self.job.inputs.iter().enumerate().map(|(position, input)| {
            let own = columns.iter().filter(|(source, _)| self.job.feeds[*source].input == position);
            let filters = own.map(|&(_, ColumnId(column))| {
                let column = Arc::new(Column::new(input.schema().field(column).name(), column));
                Arc::new(DynamicFilterPhysicalExpr::new(vec![column], lit(true))) as _
            });
            ChildFilterDescription::all_unsupported(&parent_filters).with_self_filters(filters.collect())
        });
        Ok(children.fold(FilterDescription::new(), FilterDescription::with_child))
    }

    fn handle_child_pushdown_result(
        &self,
        _: FilterPushdownPhase,
        result: ChildPushdownResult,
        _: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let pushed = result.self_filters.iter().flatten();
        let pushed: Vec<_> =
            pushed.filter_map(|filter| Arc::downcast(Arc::<dyn PhysicalExpr>::clone(&filter.predicate)).ok()).collect();
        let propagation = FilterPushdownPropagation::all_unsupported(result);
        if pushed.is_empty() {
            return Ok(propagation);
        }
        let filters = self
            .restricted_columns()
            .into_iter()
            .zip(pushed)
            .map(|((source, column), filter)| (source, column, filter));
        Ok(propagation.with_updated_node(Arc::new(Self::new(Job { filters: filters.collect(), ..self.job.clone() }))))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok(execute(self.job.clone(), context))
    }

    /// Knowing that there are few rows keeps DataFusion from spreading them over partitions.
    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let (mut statistics, tasks) = (Statistics::new_unknown(&self.schema()), &self.job.spec.plan.tasks);
        if self.job.spec.whole && tasks.iter().all(|task| task.query.with_role(Role::Group).is_empty()) {
            statistics.num_rows = Precision::Exact(if self.job.spec.merged { 1 } else { tasks.len() });
        }
        Ok(Arc::new(statistics))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.job.metrics.clone_inner())
    }
}
