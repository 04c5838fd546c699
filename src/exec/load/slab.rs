//! Gathers the narrowed rows of all partitions of a very large input, in one allocation for each column.
//!
//! Fresh memory is most of what such an input costs beyond its scan. In a slab it comes in huge pages, and the values
//! become codes where they are, so it is needed once and not twice.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int32Array};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{DataType, Int32Type};
use sharpcq_core::data::prefer_huge_pages;

use super::loaded::Loaded;

#[derive(Default)]
pub struct Slab {
    /// The rows that the input is expected to have.
    expected: usize,
    /// The values of each column, and its NULLs in each batch.
    columns: Vec<(Vec<i32>, Vec<Option<NullBuffer>>)>,
    batches: Vec<usize>,
}

impl Slab {
    pub fn new(expected: Option<usize>) -> Self {
        Self { expected: expected.unwrap_or(0).min(u32::MAX as usize), ..Self::default() }
    }

    /// Whether the batches of `rows` belong in a slab. Those that are sorted do not, since partitions take turns at it.
    pub fn suits(rows: &Loaded) -> bool {
        let is_sorted = |array: &ArrayRef| array.len() > 1 && array.as_primitive::<Int32Type>().values().is_sorted();
        let is_own = rows.schema.fields().iter().any(|field| *field.data_type() != DataType::Int32);
        is_own && is_narrow(rows) && !rows.columns.iter().any(|column| column.arrays.first().is_some_and(is_sorted))
    }

    /// Moves the batches of `rows` here. Its counts, ranges and leases go on standing for them.
    pub fn take(&mut self, rows: &mut Loaded) {
        self.columns.resize_with(rows.columns.len(), Default::default);
        let more: usize = rows.batches.iter().sum();
        for ((values, nulls), column) in self.columns.iter_mut().zip(&mut rows.columns) {
            if values.capacity() - values.len() < more {
                // Room that is never written to takes no memory.
                values.try_reserve(self.expected.saturating_sub(values.len())).ok();
                values.reserve(more);
                prefer_huge_pages(values);
            }
            for array in column.arrays.drain(..) {
                values.extend_from_slice(array.as_primitive::<Int32Type>().values());
                nulls.push(array.nulls().cloned());
            }
        }
        self.batches.append(&mut rows.batches);
    }

    /// Gives the batches back to `rows`, which has all that the partitions have kept.
    pub fn give_back(mut self, rows: &mut Loaded) {
        if self.batches.is_empty() {
            return;
        }
        if is_narrow(rows) {
            self.take(rows);
        }
        let is_whole = rows.batches.is_empty();
        for ((values, nulls), column) in self.columns.into_iter().zip(&mut rows.columns) {
            let (values, mut start) = (ScalarBuffer::from(values), 0);
            for (&len, nulls) in self.batches.iter().zip(nulls) {
                column.arrays.push(Arc::new(Int32Array::new(values.slice(start, len), nulls)));
                start += len;
            }
            column.slab = is_whole.then_some(values);
        }
        rows.batches.extend(self.batches);
    }
}

fn is_narrow(rows: &Loaded) -> bool {
    rows.columns.iter().flat_map(|column| &column.arrays).all(|array| *array.data_type() == DataType::Int32)
}
