//! How the rows of a source come of an input of the operator.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_expr::PhysicalExpr;

#[derive(Clone, Debug)]
pub struct Feed {
    pub input: usize,
    /// `None` if the input gives the very rows of the source.
    pub selection: Option<Arc<Selection>>,
}

/// What a source takes of a scan that it shares with others.
#[derive(Debug)]
pub struct Selection {
    pub predicate: Arc<dyn PhysicalExpr>,
    /// The columns of the scan that `columns` read.
    pub read: Vec<usize>,
    /// They see only the rows that pass.
    pub columns: Vec<Arc<dyn PhysicalExpr>>,
    pub schema: SchemaRef,
}

impl Feed {
    /// An input for each source.
    pub fn each(sources: usize) -> Vec<Self> {
        (0..sources).map(|input| Self { input, selection: None }).collect()
    }

    /// The schema of the source, given that of the input.
    pub fn schema(&self, input: SchemaRef) -> SchemaRef {
        self.selection.as_ref().map_or(input, |selection| Arc::clone(&selection.schema))
    }

    pub fn rows(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let Some(Selection { predicate, read, columns, schema }) = self.selection.as_deref() else {
            return Ok(batch.clone());
        };
        let passes = predicate.evaluate(batch)?.into_array(batch.num_rows())?;
        let kept = filter_record_batch(&batch.project(read)?, as_boolean_array(&passes)?)?;
        let columns = columns.iter().map(|column| column.evaluate(&kept)?.into_array(kept.num_rows()));
        let options = RecordBatchOptions::new().with_row_count(Some(kept.num_rows()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns.collect::<Result<_>>()?, &options)?)
    }
}
