//! How often values repeat, from the collisions in a sample. Some √n rows are enough to tell, as with birthdays.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, AsArray, Int64Builder, UInt64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{concat, interleave, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::{Result, not_impl_err};
use datafusion::physical_plan::repartition::REPARTITION_RANDOM_STATE;
use itertools::{EitherOrBoth, Itertools};
use sharpcq_core::query::ColumnId;

use crate::exec::load::{Integers, Loaded, each, is_hashed, widen};

/// A sample has this many times the root of the rows. If each value occurs twice, it then has about 12 pairs.
const SIZE: f64 = 5.0;

pub struct Sample {
    /// Of the rows without a NULL, in ascending order.
    hashes: Vec<u64>,
    /// The rows that each one stands for.
    scale: f64,
}

impl Sample {
    /// Samples with different seeds are independent.
    pub fn new(part: &Loaded, columns: &[ColumnId], seed: usize) -> Result<Self> {
        let places = places(&part.batches, size(part.rows), seed);
        if places.is_empty() {
            return Ok(Self { hashes: vec![], scale: 1.0 });
        }
        let gather = |own: &ColumnId| -> Result<ArrayRef> {
            let arrays = &part.columns[own.0].arrays;
            if is_hashed(part.schema.field(own.0).data_type()) {
                return values_at(&arrays.iter().map(AsRef::as_ref).collect_vec(), &places);
            }
            // Integers must hash alike, however wide their arrays are.
            let mut values = Int64Builder::with_capacity(places.len());
            for rows in places.chunk_by(|a, b| a.0 == b.0) {
                each!(&Integers::new(&arrays[rows[0].0])?, |array| {
                    values.extend(rows.iter().map(|&(_, row)| array.is_valid(row).then(|| widen(array.value(row)))))
                });
            }
            Ok(Arc::new(values.finish()))
        };
        let values: Vec<_> = columns.iter().map(gather).try_collect()?;

        let mut hashes = vec![0; places.len()];
        create_hashes(&values, REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        let nulls = values.iter().fold(None, |all, own| NullBuffer::union(all.as_ref(), own.logical_nulls().as_ref()));
        let mut present = nulls.iter().flatten();
        hashes.retain(|_| present.next().unwrap_or(true));
        hashes.sort_unstable();
        Ok(Self { hashes, scale: part.rows as f64 / places.len() as f64 })
    }

    /// The rows that have the values of a row, on average over the rows.
    pub fn repeats(&self) -> f64 {
        let pairs: usize = self.runs().map(|run| run.len() * (run.len() - 1)).sum();
        1.0 + pairs as f64 * self.scale / self.hashes.len().max(1) as f64
    }

    /// The different values. Those that the sample has once or twice tell how many it has missed (Chao, 1984), which
    /// is too few if some values are far rarer than others.
    pub fn values(&self) -> f64 {
        let seen = |times: usize| self.runs().filter(|run| run.len() == times).count() as f64;
        let (once, twice) = (seen(1), seen(2));
        let missed = once * (once - 1.0) / (2.0 * (twice + 1.0));
        (self.runs().count() as f64 + missed.min(once * (self.scale - 1.0))).max(1.0)
    }

    /// The size of the join with the rows of an independent sample.
    pub fn matches(&self, other: &Self) -> f64 {
        let common = self.runs().merge_join_by(other.runs(), |a, b| a[0].cmp(&b[0])).filter_map(EitherOrBoth::both);
        common.map(|(a, b)| a.len() * b.len()).sum::<usize>() as f64 * self.scale * other.scale
    }

    fn runs(&self) -> impl Iterator<Item = &[u64]> {
        self.hashes.chunk_by(u64::eq)
    }
}

/// The rows that a sample of this many should have.
pub fn size(rows: usize) -> f64 {
    SIZE * (rows as f64).sqrt()
}

/// About `size` rows of batches with these lengths: the batch of each, and its position there.
pub fn places(lengths: &[usize], size: f64, seed: usize) -> Vec<(usize, usize)> {
    let (mut batch, mut start) = (0, 0);
    let locate = |position: usize| {
        while position >= start + lengths[batch] {
            (batch, start) = (batch + 1, start + lengths[batch]);
        }
        (batch, position - start)
    };
    positions(lengths.iter().sum(), size, seed).into_iter().map(locate).collect()
}

/// The values of `arrays` at some `places`, with dictionaries unpacked: Arrow panics if together they outgrow their keys.
pub fn values_at(arrays: &[&dyn Array], places: &[(usize, usize)]) -> Result<ArrayRef> {
    if arrays[0].to_data().child_data().iter().any(has_dictionary) {
        return not_impl_err!("a sample of nested dictionaries");
    }
    if arrays[0].as_any_dictionary_opt().is_none() {
        return Ok(interleave(arrays, places)?);
    }
    let unpack = |rows: &[(usize, usize)]| {
        let dictionary = arrays[rows[0].0].as_any_dictionary();
        let rows = UInt64Array::from_iter_values(rows.iter().map(|&(_, row)| row as u64));
        take(dictionary.values(), &take(dictionary.keys(), &rows, None)?, None)
    };
    let parts: Vec<_> = places.chunk_by(|a, b| a.0 == b.0).map(unpack).try_collect()?;
    Ok(concat(&parts.iter().map(AsRef::as_ref).collect_vec())?)
}

fn has_dictionary(data: &ArrayData) -> bool {
    matches!(data.data_type(), DataType::Dictionary(..)) || data.child_data().iter().any(has_dictionary)
}

/// Ascending positions among `rows`. Each is drawn independently of the others, which makes the gaps geometric.
fn positions(rows: usize, size: f64, seed: usize) -> Vec<usize> {
    let chance = size / rows as f64;
    if rows == 0 || chance >= 0.5 {
        return (0..rows).collect();
    }
    let (mut rng, scale) = (fastrand::Rng::with_seed(seed as u64), 1.0 / (1.0 - chance).ln());
    let mut gap = move || (scale * (1.0 - rng.f64()).ln()) as usize;
    std::iter::successors(Some(gap()), |last| Some(last + 1 + gap())).take_while(|&own| own < rows).collect()
}
