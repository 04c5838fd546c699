//! Sorts the rows of a relation: into a bucket for each code of one column, and then within each bucket.

use std::cmp::Ordering;

use super::bitset::BitSet;
use super::context::{Context, Result, STRIDE};
use super::memory::Buffer;
use super::selection::VECTOR;

/// The most threads that place rows in buckets. More would spend their time passing over the keys of the others.
const MAX_PLACERS: usize = 8;

/// Where the bucket of each code starts, and the items of all.
type Buckets<T> = (Buffer<u32>, Buffer<T>);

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
fn fill_gaps(ends: &mut [u32]) {
    let mut last = 0;
    ends.iter_mut().for_each(|end| (*end, last) = (last.max(*end), last.max(*end)));
}

/// A counting sort of `item(row)` by `keys`.
pub fn distribute<T: Copy + Default + Send>(
    cx: &Context,
    keys: &Codes,
    item: impl Fn(usize) -> T + Sync,
) -> Result<Buckets<T>> {
    let codes = keys.codes;
    if codes.is_sorted() {
        return delimit(cx, keys, item);
    }
    let mut offsets = Buffer::filled(cx, keys.domain + 2, 0u32)?;
    let mut items = Buffer::filled(cx, codes.len(), T::default())?;
    // Shifted by one, the running start of each bucket ends up as the start of the next.
    let (counts, slots) = (&mut offsets[1..], &mut items[..]);
    cx.strides(0..codes.len(), |rows| {
        codes[rows].iter().for_each(|&code| counts[code as usize] += 1);
        Ok(())
    })?;
    counts.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    // Each thread looks at every key, and places the rows of its own range of codes.
    let (work, mut parts, mut first) = (codes.len() as f64 / 4.0, vec![], (0, 0));
    let (threads, mut counts, mut slots) = (cx.threads_for(work).min(MAX_PLACERS), counts, slots);
    for part in 1..=threads {
        let len = counts.partition_point(|&start| part == threads || (start as usize) < codes.len() * part / threads);
        let end = counts.get(len).map_or(codes.len(), |&start| start as usize);
        let own = counts.split_off_mut(..len).zip(slots.split_off_mut(..end - first.1));
        parts.extend(own.map(|own| (own, first)));
        first = (first.0 + len as u32, end);
    }
    cx.map(work, parts, |((counts, slots), (first_code, first_slot))| {
        let mut rows = Buffer::new(cx);
        for start in (0..codes.len()).step_by(VECTOR) {
            cx.check()?;
            rows.clear();
            rows.extend(start as u32..codes.len().min(start + VECTOR) as u32)?;
            if threads > 1 {
                rows.retain(|row| (codes[row as usize].wrapping_sub(first_code) as usize) < counts.len());
            }
            for &row in rows.iter() {
                let next = &mut counts[(codes[row as usize] - first_code) as usize];
                slots[*next as usize - first_slot] = item(row as usize);
                *next += 1;
            }
        }
        Ok(())
    })?;
    offsets.truncate(keys.domain + 1);
    Ok((offsets, items))
}

/// The same for keys that are sorted already, whose runs would make each step of a counting sort wait for the last.
fn delimit<T: Copy>(cx: &Context, keys: &Codes, item: impl Fn(usize) -> T) -> Result<Buckets<T>> {
    let mut offsets = Buffer::filled(cx, keys.domain + 1, 0u32)?;
    let (codes, ends, mut items) = (keys.codes, &mut offsets[1..], Buffer::with_capacity(cx, keys.codes.len())?);
    cx.strides(0..codes.len(), |rows| {
        rows.clone().for_each(|row| ends[codes[row] as usize] = row as u32 + 1);
        items.extend(rows.map(&item))
    })?;
    fill_gaps(ends);
    Ok((offsets, items))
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
