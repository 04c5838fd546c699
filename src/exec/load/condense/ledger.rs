//! An array with a cell for each combination of keys within some ranges, and for whether each other column is NULL.
//!
//! It comes in blocks that fit in the cache. All partitions of an input add to the same ledger, a block at a time.

use std::hint::black_box;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::arrow::array::{ArrayRef, AsArray, Int32Array, Int64Array, NullArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Int64Type};
use datafusion::common::Result;
use itertools::Itertools;
use multiversion::multiversion;
use sharpcq_core::data::{Buffer, Context, Error};

use super::extent::Extent;
use super::recipe::Recipe;
use crate::exec::load::batch::batch_of;
use crate::exec::load::integers::{Integers, narrow, reinterpret};
use crate::exec::load::usage::Usage;

/// The cells of a block.
pub const BLOCK: usize = 1 << 15;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Sum,
    FloatSum,
    Min,
    Max,
}

/// One aggregate of one column. Floats are held as their bits.
struct CellAggregate {
    /// Among those of the ledger.
    position: usize,
    /// Among the measured columns.
    measured: usize,
    operation: Operation,
}

/// What the rows of a batch have in one measured column. What stands in for a NULL goes to cells whose tally is never read.
pub type MeasuredValues = ScalarBuffer<i64>;

/// Brings the rows of one partition to a ledger, in a way that is kind to the cache.
pub trait Adder: Send {
    /// Takes the cell of each row, and its values.
    fn add(&mut self, ledger: &Ledger, places: Vec<u32>, values: &[MeasuredValues]);
    /// Leaves all rows so far in the ledger.
    fn flush(&mut self, ledger: &Ledger);
}

struct Block {
    /// The number of its first cell.
    first: usize,
    counts: Buffer<u32>,
    tallies: Vec<Buffer<i64>>,
}

pub struct Ledger {
    pub recipe: Arc<Recipe>,
    /// The ranges that it has cells for.
    pub shape: Extent,
    /// The same, with the rows that have been admitted.
    admitted: Mutex<Extent>,
    /// The columns that have a tally.
    pub measured: Vec<usize>,
    tallies: Vec<CellAggregate>,
    blocks: Vec<Mutex<Block>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Ledger {
    pub fn new(cx: &Context, recipe: &Arc<Recipe>, shape: Extent) -> Result<Self, Error> {
        let cells = u32::try_from(shape.cells()).map_err(|_| Error::TooLarge)? as usize;
        let (mut measured, mut tallies, mut starts) = (vec![], vec![], vec![]);
        for (column, (usage, data_type)) in recipe.columns.iter().enumerate() {
            let Usage::Measured { sum, min, max } = *usage else { continue };
            let adding = if data_type.is_floating() { Operation::FloatSum } else { Operation::Sum };
            let all = [(sum, adding, 0), (min, Operation::Min, i64::MAX), (max, Operation::Max, i64::MIN)];
            for (_, operation, start) in all.into_iter().filter(|own| own.0) {
                tallies.push(CellAggregate { position: tallies.len(), measured: measured.len(), operation });
                starts.push(start);
            }
            measured.push(column);
        }
        let block = |first: usize| -> Result<_, Error> {
            let len = BLOCK.min(cells - first);
            let tallies = starts.iter().map(|&start| Buffer::filled(cx, len, start)).try_collect()?;
            Ok(Mutex::new(Block { first, counts: Buffer::filled(cx, len, 0)?, tallies }))
        };
        let blocks = (0..cells).step_by(BLOCK).map(block).try_collect()?;
        Ok(Self { recipe: Arc::clone(recipe), admitted: Mutex::new(shape.clone()), shape, measured, tallies, blocks })
    }

    /// Whether the only tally is a sum of integers.
    pub fn has_one_sum(&self) -> bool {
        matches!(self.tallies[..], [CellAggregate { operation: Operation::Sum, .. }])
    }

    pub fn values(&self, batch: &RecordBatch) -> Result<Vec<MeasuredValues>> {
        let values = |array: &ArrayRef| -> Result<MeasuredValues> {
            Ok(match array.data_type() {
                DataType::Decimal128(..) => low_words(array.as_primitive::<Decimal128Type>().values()).into(),
                DataType::UInt64 | DataType::Float64 => {
                    reinterpret(array, DataType::Int64)?.as_primitive::<Int64Type>().values().clone()
                }
                _ => match Integers::new(array)? {
                    Integers::Narrow(own) => own.values().iter().map(|&value| i64::from(value)).collect(),
                    Integers::Wide(own) => own.values().clone(),
                },
            })
        };
        self.measured.iter().map(|&column| values(batch.column(column))).collect()
    }

    /// The cells that are in use, for each row that was added.
    pub fn share_left(&self) -> f64 {
        let used = self.blocks.iter().map(|block| lock(block).counts.iter().filter(|&&count| count > 0).count());
        used.sum::<usize>() as f64 / lock(&self.admitted).rows.max(1) as f64
    }

    /// Answers whether rows of this extent fit. If so, they must be added.
    pub fn admits(&self, rows: &Extent) -> bool {
        lock(&self.admitted).admit(rows)
    }

    /// Adds rows to a block, given their cells within it and their values in each measured column.
    pub fn add(&self, block: usize, cells: &[u16], values: &[&[i64]]) {
        let block = &mut *lock(&self.blocks[block]);
        update(&mut block.counts, cells, cells, |count, _| count + 1);
        let float = |bits: i64| f64::from_bits(bits as u64);
        for (tally, all) in self.tallies.iter().zip(&mut block.tallies) {
            let values = values[tally.measured];
            match tally.operation {
                Operation::Sum => update(all, cells, values, i64::wrapping_add),
                Operation::FloatSum => update(all, cells, values, |a, b| (float(a) + float(b)).to_bits() as i64),
                Operation::Min => update(all, cells, values, i64::min),
                Operation::Max => update(all, cells, values, i64::max),
            }
        }
    }

    /// Adds a count, and the sum if there [is one](Self::has_one_sum), to cells of one block from `first` on.
    pub fn add_totals(&self, first: usize, totals: impl Iterator<Item = (u32, i64)>) {
        let Block { counts, tallies, .. } = &mut *lock(&self.blocks[first / BLOCK]);
        let cells = counts[first % BLOCK..].iter_mut().zip(totals);
        match tallies.first_mut() {
            None => cells.for_each(|(count, total)| *count += total.0),
            Some(sums) => (cells.zip(&mut sums[first % BLOCK..]))
                .for_each(|((count, total), sum)| (*count, *sum) = (*count + total.0, sum.wrapping_add(total.1))),
        }
    }

    /// The condensed rows. Each block is freed as it is put out.
    pub fn into_batches(mut self) -> impl Iterator<Item = Result<RecordBatch>> {
        std::mem::take(&mut self.blocks).into_iter().flat_map(move |block| self.rows(&lock(&block)))
    }

    /// A row has one value in each column. Where both a least and a greatest are wanted, a cell gives two rows.
    fn rows(&self, block: &Block) -> Vec<Result<RecordBatch>> {
        let with_at_least = |rows| block.counts.iter().positions(|&count| count >= rows).collect_vec();
        let has_both = |(usage, _): &(Usage, DataType)| matches!(usage, Usage::Measured { min: true, max: true, .. });
        if !self.recipe.columns.iter().any(has_both) {
            return vec![self.batch(block, &with_at_least(1), Operation::Min, |count| count)];
        }
        let least = self.batch(block, &with_at_least(1), Operation::Min, |count| (count - 1).max(1));
        vec![least, self.batch(block, &with_at_least(2), Operation::Max, |_| 1)]
    }

    /// A row for each of `cells`, with the extreme `wanted` where there are both. Sums go with the least.
    fn batch(
        &self,
        block: &Block,
        cells: &[usize],
        wanted: Operation,
        count: impl Fn(u32) -> u32,
    ) -> Result<RecordBatch> {
        let gather = |tally: &CellAggregate| {
            cells.iter().map(|&cell| block.tallies[tally.position][cell]).collect::<ScalarBuffer<i64>>()
        };
        let (mut columns, mut sums, mut stride) = (vec![], vec![], self.shape.cells());
        for (column, (axis, (usage, data_type))) in self.shape.axes.iter().zip(&self.recipe.columns).enumerate() {
            stride /= axis.len();
            let (len, is_all) = (axis.len(), axis.len() == self.shape.cells());
            let position = |cell: usize| match len {
                1 => 0,
                _ if is_all => block.first + cell,
                _ => (block.first + cell) / stride % len,
            };
            let nulls: Option<NullBuffer> =
                axis.has_null.then(|| cells.iter().map(|&cell| position(cell) < axis.span()).collect());
            let (extremes, adding): (Vec<_>, Vec<_>) =
                (self.tallies.iter().filter(|tally| self.measured[tally.measured] == column))
                    .partition(|tally| matches!(tally.operation, Operation::Min | Operation::Max));
            let integers = |values| {
                let wide: ArrayRef = Arc::new(Int64Array::new(values, nulls.clone()));
                narrow(&wide).unwrap_or(wide)
            };
            columns.push(match (usage, extremes.into_iter().max_by_key(|tally| tally.operation == wanted)) {
                (Usage::Unread, _) => Arc::new(NullArray::new(cells.len())),
                (Usage::Key, _) => {
                    integers(cells.iter().map(|&own| axis.first().wrapping_add(position(own) as i64)).collect())
                }
                (_, Some(extreme)) => integers(gather(extreme)),
                // Any value will do. These let a pass that is split on the column divide the rows.
                (_, None) => Arc::new(Int32Array::new(cells.iter().map(|&cell| cell as i32).collect(), nulls.clone())),
            });
            for tally in adding {
                let values = if wanted == Operation::Min { gather(tally) } else { vec![0; cells.len()].into() };
                sums.push(match data_type {
                    DataType::Decimal128(..) => Arc::new(Int64Array::new(values, None)),
                    _ => reinterpret(&Int64Array::new(values, None), data_type.clone())?,
                });
            }
        }
        columns.push(Arc::new(UInt32Array::from_iter_values(cells.iter().map(|&cell| count(block.counts[cell])))));
        columns.extend(sums);
        batch_of(columns, cells.len())
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn low_words(values: &[i128]) -> Vec<i64> {
    let mut words = vec![0; values.len()];
    words.iter_mut().zip(values).for_each(|(word, &value)| *word = value as i64);
    words
}

#[inline]
fn update<T: Copy + std::ops::BitXor<Output = T>, V: Copy>(
    all: &mut [T],
    cells: &[u16],
    values: &[V],
    combine: impl Fn(T, V) -> T,
) {
    // Read in order, a block comes into the cache far sooner than by one miss after another.
    if 16 * cells.len() > all.len() {
        black_box(all.iter().copied().step_by(64 / size_of::<T>()).reduce(T::bitxor));
    }
    cells
        .iter()
        .zip(values)
        .for_each(|(&cell, &value)| all[usize::from(cell)] = combine(all[usize::from(cell)], value));
}
