//! What is kept of each column of a source that is condensed.

use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::array::{ArrayRef, Int32Array, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use itertools::Itertools;
use sharpcq_core::data::Context;

use super::unique::Unique;
use crate::exec::load::batch::batch_of;
use crate::exec::load::integers::{is_hashed, narrow};
use crate::exec::load::start_over::StartOver;
use crate::exec::load::usage::Usage;

pub struct Recipe {
    pub columns: Vec<(Usage, DataType)>,
    /// The estimated rows of the source.
    pub(super) rows: Option<usize>,
    /// The rows that are seen before any is condensed.
    pub(super) patience: usize,
    counted: Mutex<Counted>,
}

/// The columns that are [counted](Usage::Counted), over all partitions.
struct Counted {
    /// `None` once a value may have repeated.
    seen: Option<Vec<(usize, Unique)>>,
    is_relied_on: bool,
}

impl Recipe {
    /// `None` if a column has a type that cannot be condensed. Inputs of `large` rows are the smallest that are.
    pub fn new<'a>(
        cx: &Context,
        columns: impl Iterator<Item = (Usage, &'a DataType)>,
        rows: Option<usize>,
        large: usize,
    ) -> Option<Self> {
        let columns = columns.map(|(usage, data_type)| (usage, data_type.clone())).collect_vec();
        let fits = |(usage, data_type): &(Usage, DataType)| {
            let is_summable =
                matches!(data_type, DataType::Int64 | DataType::UInt64 | DataType::Float64 | DataType::Decimal128(..));
            (is_summable || !usage.is_summed()) && !(usage.keeps_values() && is_hashed(data_type))
        };
        let counted = columns.iter().positions(|(usage, _)| *usage == Usage::Counted);
        let seen = Some(counted.map(|column| (column, Unique::new(cx, rows.unwrap_or(0)))).collect());
        let counted = Mutex::new(Counted { seen, is_relied_on: false });
        columns.iter().all(fits).then_some(Self { columns, rows, patience: large / 16, counted })
    }

    /// The columns that are summed, and the position of each sum in a condensed row.
    pub fn sums(&self) -> impl Iterator<Item = (usize, usize)> {
        self.columns.iter().positions(|(usage, _)| usage.is_summed()).zip(self.columns.len() + 1..)
    }

    /// Rows of the source as condensed rows, each of which stands for itself.
    pub fn as_condensed(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        let kept = |(array, (usage, _)): (&ArrayRef, &(Usage, DataType))| -> ArrayRef {
            match usage {
                Usage::Key | Usage::Counted => Arc::clone(array),
                _ if usage.keeps_values() => narrow(array).unwrap_or_else(|| Arc::clone(array)),
                _ => Arc::new(Int32Array::new(vec![0; rows].into(), array.logical_nulls())),
            }
        };
        let ones: ArrayRef = Arc::new(UInt32Array::from_value(1, rows));
        let sums = self.sums().map(|(column, _)| Arc::clone(batch.column(column)));
        batch_of(batch.columns().iter().zip(&self.columns).map(kept).chain([ones]).chain(sums).collect(), rows)
    }

    /// Whether the counted columns have had no value twice, with those of `batch`.
    pub(super) fn check_unique(&self, batch: &RecordBatch) -> Result<bool> {
        let mut counted = self.counted.lock().unwrap_or_else(PoisonError::into_inner);
        let mut is_unique = counted.seen.is_some();
        for (column, seen) in counted.seen.iter_mut().flatten() {
            is_unique &= seen.insert(batch.column(*column))?;
        }
        counted.seen.take_if(|_| !is_unique);
        if !is_unique && counted.is_relied_on { Err(StartOver::error()) } else { Ok(is_unique) }
    }

    /// Notes that values of the counted columns are about to be forgotten. Answers false if they must not be.
    pub(super) fn rely_on_unique(&self) -> bool {
        let mut counted = self.counted.lock().unwrap_or_else(PoisonError::into_inner);
        counted.is_relied_on |= counted.seen.is_some();
        counted.seen.is_some()
    }
}
