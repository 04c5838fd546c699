//! The physical operator: Arrow batches in, dense codes inside, Arrow batches out.
//!
//! `load` reads the inputs in the order that `layout` gives, and with `sift` drops rows that cannot join. `encode` turns
//! their columns into codes, `tasks` runs the engine on them, `merge` lines up their groups, and `output` decodes its
//! rows. `driver` strings these together, and goes over the inputs in several passes if they do not fit in memory.

mod compact;
mod dictionary;
mod driver;
mod encode;
mod fallback;
mod host;
mod integers;
mod intern;
mod key_filter;
mod layout;
mod load;
mod merge;
mod output;
mod sift;
mod tasks;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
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
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties, StatisticsArgs,
    apply_expression_roots,
};
pub use dictionary::is_hashed;
pub use driver::analyze;
pub use fallback::{FallbackExec, Risks};

use self::layout::Layout;
use crate::engine::Report;
use crate::explain;
use crate::plan::Spec;
use crate::query::{ColumnId, Role, SourceId};

/// An expression that the engine leaves to DataFusion.
#[derive(Clone, Debug)]
pub struct HostExpr {
    pub expr: Arc<dyn PhysicalExpr>,
    pub arguments: SchemaRef,
}

impl HostExpr {
    fn evaluate(&self, arguments: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.arguments), arguments, &options)?;
        self.expr.evaluate(&batch)?.into_array(rows)
    }
}

/// Evaluates the tasks of a plan. It has one output partition, and works on `target_partitions` threads.
#[derive(Clone, Debug)]
pub struct SharpCountExec {
    pub spec: Arc<Spec>,
    pub exprs: Vec<HostExpr>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    /// The filters through which the key ranges of earlier inputs reach the scans of later ones.
    filters: Vec<(SourceId, ColumnId, Arc<DynamicFilterPhysicalExpr>)>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// What ran for each task.
    reports: Arc<Mutex<Vec<Option<Report>>>>,
}

impl SharpCountExec {
    pub fn new(spec: Arc<Spec>, exprs: Vec<HostExpr>, inputs: Vec<Arc<dyn ExecutionPlan>>, schema: SchemaRef) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(1);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            EmissionType::Final,
            Boundedness::Bounded,
        )
        .with_evaluation_type(EvaluationType::Eager)
        .with_scheduling_type(SchedulingType::Cooperative);
        let reports = Arc::new(Mutex::new(vec![None; spec.plan.tasks.len()]));
        Self {
            spec,
            exprs,
            inputs,
            filters: vec![],
            properties: Arc::new(properties),
            metrics: Default::default(),
            reports,
        }
    }

    /// The queries and their decompositions: those that ran, or else the first choice.
    pub fn describe(&self) -> String {
        explain::describe(&self.spec, &self.reports.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn is_bounded(&self) -> bool {
        !self.inputs.iter().any(|input| input.boundedness().is_unbounded())
    }

    /// The columns that earlier inputs restrict to a range.
    fn restricted_columns(&self) -> Vec<(SourceId, ColumnId)> {
        let layout = Layout::whole(&self.spec);
        let links = layout.links.iter().filter(|link| link.waits);
        let mut columns: Vec<_> = links.map(|link| (layout.parts[link.to.0].source, link.to.1)).collect();
        columns
            .retain(|&(source, column)| integers::is_integer(self.inputs[source].schema().field(column.0).data_type()));
        columns.sort();
        columns.dedup();
        columns
    }
}

impl DisplayAs for SharpCountExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let (queries, inputs) = (self.spec.plan.tasks.len(), self.spec.plan.sources.join(", "));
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
        self.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(
            self.exprs.iter().map(|own| Arc::clone(&own.expr)).chain(self.dynamic_expressions_produced()),
            f,
        )
    }

    fn dynamic_expressions_produced(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        self.filters.iter().map(|(_, _, filter)| Arc::clone(filter) as _).collect()
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let fresh = Self::new(Arc::clone(&self.spec), self.exprs.clone(), inputs, self.schema());
        Ok(Arc::new(Self { filters: self.filters.clone(), ..fresh }))
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        parent_filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let wanted = phase == FilterPushdownPhase::Post && config.optimizer.enable_join_dynamic_filter_pushdown;
        let columns =
            if wanted && self.filters.is_empty() && !self.spec.shared { self.restricted_columns() } else { vec![] };
        let children = self.inputs.iter().enumerate().map(|(source, input)| {
            let filters = columns.iter().filter(|(own, _)| own.0 == source).map(|&(_, ColumnId(column))| {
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
        Ok(propagation.with_updated_node(Arc::new(Self { filters: filters.collect(), ..self.clone() })))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok(driver::execute(self.clone(), context))
    }

    /// Knowing that there are few rows keeps DataFusion from spreading them over partitions.
    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let (mut statistics, tasks) = (Statistics::new_unknown(&self.schema()), &self.spec.plan.tasks);
        if self.spec.whole && tasks.iter().all(|task| task.query.with_role(Role::Group).is_empty()) {
            statistics.num_rows = Precision::Exact(if self.spec.merged { 1 } else { tasks.len() });
        }
        Ok(Arc::new(statistics))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
