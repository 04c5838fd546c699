//! Values to dense codes and back. Code 0 is NULL.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Int64Array, UInt32Array};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use sharpcq_core::data::{BitSet, Buffer, Column, Context, Error, Lease, NULL, Nulls, Result, STRIDE};

use super::intern::{MAX_CODES, intern};
use super::step::Step;
use crate::exec::load::{Integers, RawColumn, each, is_integer, plain_type, restore, widen, widest};

/// Integers become codes by subtraction if their range is at most this many times their number.
const SPARSENESS: usize = 4;
/// Up to this many times, a bit for each integer of the range still takes less memory and time than a hash table.
const RANKED: usize = 128;
/// A range up to this is narrow however few the values.
const SMALL_RANGE: usize = 1 << 12;
/// An array over a range up to this stays in cache, gaps and all.
const CACHED_RANGE: usize = 1 << 17;

pub enum Dictionary {
    /// Offset 1 stands for `first`, offset 2 for `first + step`, and so on. A code is an offset, or if few of those
    /// occur, a position in `offsets`.
    Offset { first: i64, step: u64, len: usize, offsets: Option<Buffer<u32>>, data_type: DataType },
    /// The value of each code.
    Values { values: ArrayRef, _lease: Lease },
}

/// What is asked of the codes of a domain.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// That they ascend with the values.
    pub order: bool,
    /// That few are unused, since much memory will be spent on each.
    pub density: bool,
}

impl Dictionary {
    /// Encodes columns whose codes must be comparable.
    pub fn encode(
        cx: &Context,
        columns: Vec<RawColumn>,
        data_type: &DataType,
        needs: Needs,
    ) -> Result<(Self, Vec<Arc<Column>>)> {
        let data_type = plain_type(data_type);
        if columns.iter().any(|column| column.len() > MAX_CODES) {
            return Err(Error::TooLarge);
        }
        let rows: usize = columns.iter().map(RawColumn::len).sum();
        let nullable: Vec<bool> = columns.iter().map(|c| c.arrays.iter().any(|a| a.logical_null_count() > 0)).collect();
        let range = columns.iter().filter_map(|column| column.range).reduce(widest).unwrap_or((0, 0));
        let fits = |span: u64, times: usize| span < (times * rows).clamp(SMALL_RANGE, MAX_CODES - 1) as u64;
        let is_sparse = is_integer(data_type) && !fits(range.1.abs_diff(range.0), SPARSENESS);
        let step = if is_sparse { Step::of(cx, &columns, range)? } else { Step::new(1) };
        let span = step.divide(range.1.abs_diff(range.0));
        let within = |times: usize| fits(span, times);
        let (dictionary, codes) = if is_integer(data_type) && within(RANKED) {
            let mut codes: Vec<_> =
                columns.into_iter().map(|column| subtract(cx, column, range.0, step)).try_collect()?;
            let len = span as usize + 2;
            let is_dense = within(SPARSENESS) && !(needs.density && len > CACHED_RANGE);
            let offsets = if is_dense { None } else { Some(close_gaps(cx, &mut codes, len)?) };
            let len = offsets.as_ref().map_or(len, |offsets| offsets.len());
            (Self::Offset { first: range.0, step: step.size, len, offsets, data_type: data_type.clone() }, codes)
        } else {
            let ((values, codes), lease) = intern(cx, columns, data_type, needs.order)?;
            (Self::Values { values, _lease: lease }, codes)
        };
        let columns = codes
            .into_iter()
            .zip(nullable)
            .map(|(codes, nullable)| Column::new(codes, dictionary.len(), Nulls::possible_if(nullable)));
        let columns = columns.collect();
        Ok((dictionary, columns))
    }

    /// The dictionary of text, given this one of its numbers and the bytes of each number.
    pub fn of_numbered(&self, cx: &Context, bytes: &ArrayRef, data_type: &DataType) -> Result<Self> {
        let mut lease = Lease::new(cx);
        lease.resize(bytes.get_buffer_memory_size() + 16 * self.len())?;
        let numbers = self.decode(&(0..self.len() as u32).collect_vec(), &DataType::Int32)?;
        let (values, data_type) = (take(bytes, &numbers, None)?, plain_type(data_type));
        let values = if data_type.is_string() { cast(&values, &DataType::LargeUtf8)? } else { values };
        Ok(Self::Values { values: cast(&values, data_type)?, _lease: lease })
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Offset { len, .. } => *len,
            Self::Values { values, .. } => values.len(),
        }
    }

    pub fn decode(&self, codes: &[u32], data_type: &DataType) -> Result<ArrayRef> {
        let values = match self {
            Self::Offset { first, step, offsets, data_type, .. } => {
                let offset = |code: u32| offsets.as_ref().map_or(code, |offsets| offsets[code as usize]);
                let value = |&code: &u32| first.wrapping_add_unsigned(u64::from(offset(code).max(1) - 1) * step);
                let values = codes.iter().map(value).collect();
                let nulls =
                    codes.contains(&NULL).then(|| codes.iter().map(|&code| code != NULL).collect::<NullBuffer>());
                restore(Int64Array::new(values, nulls), data_type)?
            }
            Self::Values { values, .. } => take(values, &UInt32Array::from(codes.to_vec()), None)?,
        };
        Ok(if values.data_type() == data_type { values } else { cast(&values, data_type)? })
    }
}

fn subtract(cx: &Context, mut column: RawColumn, first: i64, step: Step) -> Result<Buffer<u32>> {
    if let Some(slab) = column.slab.take().filter(|_| step.size == 1) {
        return subtract_in_place(cx, column, slab, first);
    }
    let mut codes = Buffer::zeroed(cx, column.len())?;
    let (work, mut rest) = (codes.len() as f64 / 8.0, &mut codes[..]);
    let parts = column.arrays.into_iter().map(|array| (rest.split_off_mut(..array.len()).unwrap_or_default(), array));
    cx.map(work, parts.collect(), |(codes, array)| {
        cx.check()?;
        each!(&Integers::new(&array)?, |array| {
            let pairs = codes.iter_mut().zip(array.values());
            if step.size == 1 {
                // The differences fit in 32 bits, so the low bits of the values decide them.
                let zero = (first as u32).wrapping_sub(1);
                pairs.for_each(|(code, &value)| *code = (value as u32).wrapping_sub(zero));
            } else {
                let offset = |value| step.divide(widen(value).wrapping_sub(first) as u64) as u32;
                pairs.for_each(|(code, &value)| *code = offset(value).wrapping_add(1));
            }
        });
        if let Some(nulls) = array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            (!nulls.inner()).set_indices().for_each(|row| codes[row] = NULL);
        }
        Ok(())
    })?;
    Ok(codes)
}

fn subtract_in_place(cx: &Context, column: RawColumn, slab: ScalarBuffer<i32>, first: i64) -> Result<Buffer<u32>> {
    let batches = column.arrays.iter().map(|array| (array.len(), array.nulls().cloned())).collect_vec();
    drop(column);
    let values = slab.into_inner().into_vec().unwrap_or_else(|shared| shared.typed_data::<u32>().to_vec());
    let (mut codes, zero) = (Buffer::adopt(cx, values)?, (first as u32).wrapping_sub(1));
    let (work, mut rest) = (codes.len() as f64 / 8.0, &mut codes[..]);
    let parts = batches.into_iter().map(|(len, nulls)| (rest.split_off_mut(..len).unwrap_or_default(), nulls));
    cx.map(work, parts.collect(), |(codes, nulls)| {
        codes.iter_mut().for_each(|code| *code = code.wrapping_sub(zero));
        nulls.iter().for_each(|nulls| (!nulls.inner()).set_indices().for_each(|row| codes[row] = NULL));
        cx.check()
    })?;
    Ok(codes)
}

/// Renumbers codes below `domain` by their rank among those that occur, and returns the old code of each new one.
fn close_gaps(cx: &Context, columns: &mut [Buffer<u32>], domain: usize) -> Result<Buffer<u32>> {
    let mut seen = BitSet::new(cx, domain)?;
    seen.insert(NULL);
    for part in columns.iter().flat_map(|codes| codes.chunks(STRIDE)) {
        cx.check()?;
        part.iter().for_each(|&code| _ = seen.insert(code));
    }
    let rank = seen.ranks(cx)?;
    let parts = columns.iter_mut().flat_map(|codes| codes.chunks_mut(STRIDE)).collect_vec();
    cx.map((parts.len() * STRIDE) as f64 / 4.0, parts, |part| {
        part.iter_mut().for_each(|code| *code = rank(*code));
        cx.check()
    })?;
    seen.codes(cx)
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::NullArray;
    use datafusion::execution::TaskContext;

    use super::*;
    use crate::exec::host;

    #[test]
    fn more_rows_than_a_code_can_number_are_refused() {
        let cx = host::context(&TaskContext::default(), Default::default(), || false);
        let half: ArrayRef = Arc::new(NullArray::new(1 << 31));
        let column = RawColumn { arrays: vec![half; 2], ..RawColumn::default() };
        assert!(matches!(
            Dictionary::encode(&cx, vec![column], &DataType::Null, Needs::default()),
            Err(Error::TooLarge)
        ));
    }
}
