//! Gives the stock plan rows that a count has loaded.
//!
//! They go by the statistics of the input that they came from, so that DataFusion joins them in the way that it would
//! have anyway. True sizes for some tables, beside its guesses for the others or none at all, can lead it to a worse plan.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use futures::future::poll_fn;
use futures::{FutureExt, stream};
use itertools::Itertools;
use sharpcq_core::query::ColumnId;

use super::load::restored;

/// The rows of a source that the stock plan can use. It may be planned before they are loaded.
#[derive(Clone, Debug)]
pub struct Kept {
    pub schema: SchemaRef,
    /// As they were held, with integers that may be narrower than the schema says.
    pub batches: Arc<OnceLock<Vec<RecordBatch>>>,
    /// The number of batches that is expected.
    pub len: usize,
    /// Those of the input, before it was read.
    pub statistics: Arc<Statistics>,
    /// The same below its last projection.
    pub unprojected: Arc<Statistics>,
    /// Whether they have the true number of rows.
    pub is_exact: bool,
}

impl Kept {
    fn may_have_null(&self, column: usize) -> bool {
        let has_null = |batches: &Vec<RecordBatch>| batches.iter().any(|batch| batch.column(column).null_count() > 0);
        self.batches.get().map_or(self.schema.field(column).is_nullable(), has_null)
    }
}

#[derive(Debug)]
pub struct ReplayExec {
    batches: Arc<OnceLock<Vec<RecordBatch>>>,
    positions: Vec<usize>,
    statistics: Arc<Statistics>,
    properties: Arc<PlanProperties>,
}

impl ReplayExec {
    /// The columns `columns` of `kept`, which must fit `schema`.
    pub fn new(kept: &Kept, columns: &[ColumnId], schema: &SchemaRef, partitions: usize) -> Result<Self> {
        let positions = columns.iter().map(|column| column.0).collect_vec();
        let fits = |(&own, field): (&usize, &FieldRef)| {
            kept.schema.field(own).data_type() == field.data_type() && (field.is_nullable() || !kept.may_have_null(own))
        };
        if positions.len() != schema.fields().len() || !positions.iter().zip(schema.fields()).all(fits) {
            return plan_err!("the loaded rows do not fit the schema");
        }
        let column_statistics = columns.iter().map(|own| kept.statistics.column_statistics[own.0].clone()).collect();
        let mut statistics = Statistics { column_statistics, ..Statistics::clone(&kept.statistics) };
        // A projection works its size out anew, and the stock plan has one only where it drops columns.
        if kept.unprojected.column_statistics.len() == columns.len() {
            statistics.total_byte_size = kept.unprojected.total_byte_size;
        } else {
            statistics.calculate_total_byte_size(schema);
        }
        if !kept.is_exact {
            statistics = statistics.to_inexact();
        }
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(schema)),
            Partitioning::UnknownPartitioning(partitions.min(kept.len).max(1)),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let batches = Arc::clone(&kept.batches);
        Ok(Self { batches, positions, statistics: Arc::new(statistics), properties: Arc::new(properties) })
    }
}

/// Lets another thread take this task.
///
/// The partition that has built the table of a join wakes the others, and Tokio keeps the last for the same thread. A scan
/// would now wait for its file. Rows that are ready would be probed first, all of them, and so one partition after another.
/// `yield_now` would only change their order.
fn step_aside() -> impl Future<Output = ()> {
    let mut is_done = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut is_done, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

impl DisplayAs for ReplayExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let rows: usize = self.batches.get().into_iter().flatten().map(RecordBatch::num_rows).sum();
        write!(f, "{}: rows={rows}", self.name())
    }
}

impl ExecutionPlan for ReplayExec {
    fn name(&self) -> &str {
        "SharpReplayExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Some(batches) = self.batches.get() else {
            return internal_err!("rows are replayed before they are loaded");
        };
        let own = batches.iter().skip(partition).step_by(self.properties.partitioning.partition_count());
        let own: Vec<_> = own.map(|batch| batch.project(&self.positions)).try_collect()?;
        // Integers are widened only now: on all threads, and into memory that is still in the cache when they are joined.
        let schema = self.schema();
        let batches = stream::iter(own.into_iter().map(move |batch| restored(&batch, &schema)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), step_aside().map(|()| batches).flatten_stream())))
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let unknown = || Arc::new(Statistics::new_unknown(&self.schema()));
        Ok(if args.partition().is_none() { Arc::clone(&self.statistics) } else { unknown() })
    }
}
