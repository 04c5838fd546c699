//! What the generators give.

use datafusion::arrow::array::RecordBatchReader;

/// A table's name and rows.
pub type Generated = (&'static str, Box<dyn RecordBatchReader>);
