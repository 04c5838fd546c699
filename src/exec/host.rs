//! The engine's view of DataFusion: its memory pool, its expressions and errors, and whether the query's stream is still there.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::common::{
    DataFusionError, Result, exec_datafusion_err, internal_datafusion_err, resources_datafusion_err,
};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::Gauge;
use sharpcq_core::data::{Context, Error, Host};

use crate::functions::count_overflow;

/// An expression that the engine leaves to DataFusion.
#[derive(Clone, Debug)]
pub struct HostExpr {
    pub expr: Arc<dyn PhysicalExpr>,
    pub arguments: SchemaRef,
}

impl HostExpr {
    pub(super) fn evaluate(&self, arguments: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.arguments), arguments, &options)?;
        self.expr.evaluate(&batch)?.into_array(rows)
    }
}

struct Session<F> {
    reservation: MemoryReservation,
    peak: Gauge,
    is_cancelled: F,
}

pub fn context(task: &TaskContext, peak: Gauge, is_cancelled: impl Fn() -> bool + Send + Sync + 'static) -> Context {
    let reservation = MemoryConsumer::new("SharpCountExec").register(task.memory_pool());
    Context::new(Arc::new(Session { reservation, peak, is_cancelled }), task.session_config().target_partitions())
}

impl<F: Fn() -> bool + Send + Sync> Host for Session<F> {
    fn reserve(&self, bytes: usize) -> Result<(), Error> {
        self.reservation.try_grow(bytes)?;
        self.peak.set_max(self.reservation.size());
        Ok(())
    }

    fn release(&self, bytes: usize) {
        self.reservation.shrink(bytes);
    }

    fn is_cancelled(&self) -> bool {
        (self.is_cancelled)()
    }
}

pub fn is_out_of_memory(error: &DataFusionError) -> bool {
    // A full disk is the same kind of error, but less input at a time is no cure for it.
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(message) if !message.contains("disk"))
}

pub fn to_datafusion(error: Error) -> DataFusionError {
    match error {
        Error::Cancelled => exec_datafusion_err!("the count was cancelled"),
        Error::TooLarge => resources_datafusion_err!("a relation has more rows or values than 32-bit codes can number"),
        Error::OverBudget => internal_datafusion_err!("a budget was exceeded outside the step that set it"),
        Error::Saturated => count_overflow(),
        Error::Host(error) => match error.downcast::<ArrowError>() {
            Ok(error) => (*error).into(),
            Err(error) => error.downcast().map_or_else(DataFusionError::External, |error| *error),
        },
    }
}
