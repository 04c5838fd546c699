//! Rows in a bucket for each code of one column, and how each bucket is sorted.

use std::cmp::Ordering;

use super::bitset::BitSet;
use super::context::{Context, Result, STRIDE};
use super::memory::Buffer;

/// Where the bucket of each code starts, and the items of all.
pub type Buckets<T> = (Buffer<u32>, Buffer<T>);

/// The codes of a column, which are all below `domain`.
pub struct Codes<'a> {
    pub codes: &'a [u32],
    pub domain: usize,
}

/// The bits that a code of the column takes, and at least one.
pub fn bits(column: &Codes) -> u32 {
    (column.domain.max(2) - 1).ilog2() + 1
}

/// The offsets and values of the distinct pairs, found by setting a bit for each row and listing the bits.
pub fn through_matrix(cx: &Context, first: &Codes, second: &Codes) -> Result<Buckets<u32>> {
    let shift = bits(second);
    let mut matrix = BitSet::new(cx, first.domain << shift)?;
    cx.strides(0..first.codes.len(), |rows| {
        first.codes[rows.clone()].iter().zip(&second.codes[rows]).for_each(|(a, b)| _ = matrix.insert(a << shift | b));
        Ok(())
    })?;
    let (mut offsets, mut values) = (Buffer::filled(cx, first.domain + 1, 0u32)?, matrix.codes(cx)?);
    let ends = &mut offsets[1..];
    for (value, end) in values.iter_mut().zip(1..) {
        ends[(*value >> shift) as usize] = end;
        *value &= (1 << shift) - 1;
    }
    fill_gaps(ends);
    Ok((offsets, values))
}

/// Lets each empty bucket end where the one before it does.
pub fn fill_gaps(ends: &mut [u32]) {
    let mut last = 0;
    ends.iter_mut().for_each(|end| (*end, last) = (last.max(*end), last.max(*end)));
}

/// Sorts each bucket, and answers whether any has equal items.
pub fn sort_buckets<T: Send>(
    cx: &Context,
    offsets: &[u32],
    mut items: &mut [T],
    compare: impl Fn(&T, &T) -> Ordering + Sync,
) -> Result<bool> {
    let work = items.len() as f64;
    let (mut parts, mut rest) = (vec![], offsets);
    while rest.len() > 1 {
        let buckets = rest[1..].partition_point(|&end| ((end - rest[0]) as usize) < STRIDE).max(1);
        let part;
        (part, items) = items.split_at_mut((rest[buckets] - rest[0]) as usize);
        parts.push((&rest[..=buckets], part));
        rest = &rest[buckets..];
    }
    let repeats = cx.map(work, parts, |(offsets, items)| {
        cx.check()?;
        let mut repeats = false;
        for bounds in offsets.windows(2).filter(|bounds| bounds[1] - bounds[0] > 1) {
            let bucket = &mut items[(bounds[0] - offsets[0]) as usize..(bounds[1] - offsets[0]) as usize];
            if !bucket.is_sorted_by(|a, b| compare(a, b).is_lt()) {
                sort(cx, bucket, &compare)?;
                repeats = repeats || bucket.windows(2).any(|pair| compare(&pair[0], &pair[1]).is_eq());
            }
        }
        Ok(repeats)
    })?;
    Ok(repeats.contains(&true))
}

/// Sorts in pieces short enough to be cancelled between.
pub fn sort<T>(cx: &Context, items: &mut [T], compare: &impl Fn(&T, &T) -> Ordering) -> Result<()> {
    if items.len() <= 4 * STRIDE {
        items.sort_unstable_by(compare);
        return Ok(());
    }
    cx.check()?;
    let (low, _, high) = items.select_nth_unstable_by(items.len() / 2, compare);
    sort(cx, low, compare)?;
    sort(cx, high, compare)
}

pub fn remove_duplicates(cx: &Context, offsets: &mut [u32], values: &mut Buffer<u32>) -> Result<()> {
    let (mut kept, mut start) = (0, 0);
    let slots = &mut values[..];
    cx.strides(1..offsets.len(), |buckets| {
        for end in &mut offsets[buckets] {
            let mut previous = u32::MAX;
            for position in start..*end as usize {
                let value = slots[position];
                slots[kept] = value;
                kept += usize::from(value != previous);
                previous = value;
            }
            start = std::mem::replace(end, kept as u32) as usize;
        }
        Ok(())
    })?;
    values.truncate(kept);
    Ok(())
}
