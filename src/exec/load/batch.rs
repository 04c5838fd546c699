//! Batches whose types need not be those of their source.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use itertools::Itertools;
use sharpcq_core::query::ColumnId;

/// A batch of these arrays, whatever their types.
pub fn batch_of(arrays: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let fields = arrays.iter().map(|array| Field::new("", array.data_type().clone(), true)).collect_vec();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?)
}

/// `batch` with some columns replaced.
pub fn with_columns(batch: &RecordBatch, changed: Vec<(ColumnId, ArrayRef)>) -> Result<RecordBatch> {
    if changed.is_empty() {
        return Ok(batch.clone());
    }
    let mut arrays = batch.columns().to_vec();
    changed.into_iter().for_each(|(column, array)| arrays[column.0] = array);
    batch_of(arrays, batch.num_rows())
}
