//! Rows that have been read, but not yet encoded.
//!
//! A column of integers has its type in the schema, but each of its arrays may be of any integer type that holds the values.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int32Array, RecordBatch, RecordBatchOptions};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use sharpcq_core::data::Lease;
use sharpcq_core::query::ColumnId;

use super::batch::batch_of;
use super::condense::Recipe;
use super::integers::{Integers, is_integer, plain_type, restore, widest};
use super::share::Share;
use super::spill::Spilled;

#[derive(Default)]
pub struct RawColumn {
    pub arrays: Vec<ArrayRef>,
    /// The values of all arrays, if those are its slices one after another.
    pub slab: Option<ScalarBuffer<i32>>,
    /// For a column of integers, the least and the greatest.
    pub range: Option<(i64, i64)>,
    /// Whether a row that was held, in memory or in a file, has a NULL.
    pub has_null: bool,
    pub leases: Vec<Lease>,
    /// For text that has become numbers, the bytes of each, if they are needed again.
    pub numbered: Option<Arc<(ArrayRef, Lease)>>,
}

impl RawColumn {
    pub fn of(array: ArrayRef) -> Result<Self> {
        let range = if is_integer(plain_type(array.data_type())) { Integers::new(&array)?.range() } else { None };
        Ok(Self { arrays: vec![array], range, ..Self::default() })
    }

    /// A column of zeros that is NULL where this one is. It takes no memory of its own to speak of.
    pub fn presence(&self) -> Self {
        let zeros = ScalarBuffer::from(vec![0; self.arrays.iter().map(|array| array.len()).max().unwrap_or(0)]);
        let blank =
            |array: &ArrayRef| Arc::new(Int32Array::new(zeros.slice(0, array.len()), array.logical_nulls())) as _;
        Self { arrays: self.arrays.iter().map(blank).collect(), range: Some((0, 0)), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.arrays.iter().map(|array| array.len()).sum()
    }

    pub fn append(&mut self, other: Self) {
        self.slab = None;
        self.arrays.extend(other.arrays);
        self.range = self.range.into_iter().chain(other.range).reduce(widest);
        self.has_null |= other.has_null;
        self.leases.extend(other.leases);
    }
}

/// The rows of a part: some in memory, by column, and the others in files.
pub struct Loaded {
    pub schema: SchemaRef,
    pub columns: Vec<RawColumn>,
    /// The length of each batch in memory.
    pub batches: Vec<usize>,
    pub files: Vec<Spilled>,
    pub rows: usize,
    pub bytes: usize,
    /// How the rows were condensed, if they were.
    pub recipe: Option<Arc<Recipe>>,
}

impl Loaded {
    pub fn new(schema: SchemaRef) -> Self {
        let columns = schema.fields().iter().map(|_| RawColumn::default()).collect();
        Self { schema, columns, batches: vec![], files: vec![], rows: 0, bytes: 0, recipe: None }
    }

    /// A few rows, for which no memory is reserved.
    pub fn of(schema: SchemaRef, batches: &[RecordBatch]) -> Result<Self> {
        let mut all = Self::new(schema);
        for batch in batches {
            let (columns, rows) = (batch.columns().iter().cloned().map(RawColumn::of).try_collect()?, batch.num_rows());
            all.append(Self { columns, batches: vec![rows], rows, ..Self::new(batch.schema()) });
        }
        Ok(all)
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

    /// Takes over what the rows of `other`, from which these come, stand for.
    pub fn inherit(&mut self, other: &Self) {
        self.recipe.clone_from(&other.recipe);
        self.columns.iter_mut().zip(&other.columns).for_each(|(own, other)| own.numbered.clone_from(&other.numbered));
    }

    /// The same part without its rows.
    pub fn emptied(self) -> Self {
        let mut empty = Self::new(Arc::clone(&self.schema));
        empty.inherit(&self);
        empty
    }

    /// The rows in memory.
    pub fn held(&self) -> impl Iterator<Item = Result<RecordBatch>> {
        let arrays = |batch: usize| self.columns.iter().map(|column| Arc::clone(&column.arrays[batch])).collect();
        self.batches.iter().enumerate().map(move |(batch, &len)| batch_of(arrays(batch), len))
    }

    /// Takes the rows out of memory.
    pub(super) fn take_batches(&mut self) -> Result<Vec<RecordBatch>> {
        let batches = self.held().collect();
        self.columns.iter_mut().for_each(|column| (column.arrays, column.slab) = (vec![], None));
        (self.batches, self.bytes) = (vec![], 0);
        batches
    }

    /// The rows in memory, and in up to `ways` more streams those of the files that may have any in `shares`.
    pub fn streams(&self, shares: &[(ColumnId, Share)], ways: usize) -> Vec<SendableRecordBatchStream> {
        let files = self.files.iter().filter(|file| file.meets(shares)).cloned().collect_vec();
        let spilled = (0..ways.min(files.len())).map(|way| {
            let own = files.iter().skip(way).step_by(ways).cloned().collect_vec();
            stream::iter(own).map(|file| file.read()).try_flatten().boxed()
        });
        let all = std::iter::once(stream::iter(self.held().collect_vec()).boxed()).chain(spilled);
        all.map(|own| make_cooperative(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), own))))
            .collect()
    }
}

/// A batch that was held, in the types of `schema`. It must be neither numbered nor condensed.
pub fn restored(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let restored = |(array, field): (&ArrayRef, &Arc<Field>)| match array.data_type() == field.data_type() {
        true => Ok(Arc::clone(array)),
        false => restore(cast(array, &DataType::Int64)?.as_primitive().clone(), field.data_type()),
    };
    let arrays = batch.columns().iter().zip(schema.fields()).map(restored).try_collect()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), arrays, &options)?)
}
