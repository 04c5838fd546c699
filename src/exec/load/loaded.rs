//! Rows that have been read, but not yet encoded.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Int32Array, RecordBatch, RecordBatchOptions};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, SpillFile};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use sharpcq_core::data::Lease;
use sharpcq_core::query::ColumnId;

use super::integers::{Integers, is_integer, plain_type, widest};

#[derive(Default)]
pub struct RawColumn {
    pub arrays: Vec<ArrayRef>,
    /// For a column of integers, the least and the greatest.
    pub range: Option<(i64, i64)>,
    pub leases: Vec<Lease>,
}

impl RawColumn {
    pub fn of(array: ArrayRef) -> Result<Self> {
        let range = if is_integer(plain_type(array.data_type())) { Integers::new(&array)?.range() } else { None };
        Ok(Self { arrays: vec![array], range, leases: vec![] })
    }

    /// A column of zeros that is NULL where this one is. It takes no memory of its own to speak of.
    pub fn presence(&self) -> Self {
        let zeros = ScalarBuffer::from(vec![0; self.arrays.iter().map(|array| array.len()).max().unwrap_or(0)]);
        let blank =
            |array: &ArrayRef| Arc::new(Int32Array::new(zeros.slice(0, array.len()), array.logical_nulls())) as _;
        Self { arrays: self.arrays.iter().map(blank).collect(), range: Some((0, 0)), leases: vec![] }
    }

    pub fn len(&self) -> usize {
        self.arrays.iter().map(|array| array.len()).sum()
    }

    pub fn append(&mut self, other: Self) {
        self.arrays.extend(other.arrays);
        self.range = self.range.into_iter().chain(other.range).reduce(widest);
        self.leases.extend(other.leases);
    }
}

/// The rows of a part: some in memory, by column, and the others in files.
pub struct Loaded {
    pub schema: SchemaRef,
    pub columns: Vec<RawColumn>,
    /// The length of each batch in memory.
    pub batches: Vec<usize>,
    pub files: Vec<(SpillManager, Arc<dyn SpillFile>)>,
    pub rows: usize,
    pub bytes: usize,
}

impl Loaded {
    pub(super) fn new(schema: SchemaRef) -> Self {
        let columns = schema.fields().iter().map(|_| RawColumn::default()).collect();
        Self { schema, columns, batches: vec![], files: vec![], rows: 0, bytes: 0 }
    }

    pub(super) fn append(&mut self, other: Self) {
        self.columns.iter_mut().zip(other.columns).for_each(|(own, other)| own.append(other));
        self.batches.extend(other.batches);
        self.files.extend(other.files);
        (self.rows, self.bytes) = (self.rows + other.rows, self.bytes + other.bytes);
    }

    /// A column, if it holds integers and is all in memory.
    pub fn keys(&self, ColumnId(column): ColumnId) -> Option<&RawColumn> {
        (self.files.is_empty() && is_integer(self.schema.field(column).data_type())).then(|| &self.columns[column])
    }

    /// The rows in memory.
    pub fn in_memory(&self) -> Result<Vec<RecordBatch>> {
        let batches = self.batches.iter().enumerate().map(|(batch, &len)| {
            let arrays = self.columns.iter().map(|column| Arc::clone(&column.arrays[batch])).collect();
            let options = RecordBatchOptions::new().with_row_count(Some(len));
            Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?)
        });
        batches.collect()
    }

    /// All rows once more.
    pub fn streams(&self) -> Result<Vec<SendableRecordBatchStream>> {
        let batches = futures::stream::iter(self.in_memory()?.into_iter().map(Ok));
        let kept = make_cooperative(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches)));
        let spilled = self.files.iter().map(|(manager, file)| manager.read_spill_as_stream(Arc::clone(file), None));
        std::iter::once(Ok(kept)).chain(spilled).collect()
    }
}
