//! A counting sort into a bucket for each code.
//!
//! With many codes, each row would miss the cache twice. So rows first go to a few hundred *ranges* of codes, and each
//! range is then sorted by itself.

use itertools::{Itertools, izip};

use super::buckets::{Buckets, Codes, fill_gaps};
use super::context::{Context, Result, STRIDE};
use super::memory::Buffer;
use super::selection::VECTOR;

/// Fewer rows than this are sorted at once.
const FEW_ROWS: usize = 1 << 22;
/// The most threads that place rows at once. More would spend their time passing over the keys of the others.
const MAX_PLACERS: usize = 8;
/// The rows that a range should have, and the most ranges that it is worth making for that.
const RANGE_ROWS: usize = 1 << 15;
const MAX_RANGES: usize = 1 << 9;
// The rows of a stride are numbered in 16 bits.
const _: () = assert!(STRIDE <= 1 << u16::BITS);

/// Sorts `item(row)` by `keys`. Rows with the same key stay in their order.
pub fn distribute<T: Copy + Default + Send>(
    cx: &Context,
    keys: &Codes,
    item: impl Fn(usize) -> T + Sync,
) -> Result<Buckets<T>> {
    let codes = keys.codes;
    if codes.is_sorted() {
        return delimit(cx, keys, item);
    }
    let (mut offsets, mut items) = (Buffer::zeroed(cx, keys.domain + 1)?, Buffer::zeroed(cx, codes.len())?);
    // Ranges take more memory, which is not worth failing for.
    let lows = (codes.len() >= FEW_ROWS).then(|| Buffer::zeroed(cx, codes.len()).ok()).flatten();
    if lows.is_none_or(|lows| by_ranges(cx, keys, &item, lows, (&mut offsets[1..], &mut items)).is_err()) {
        offsets.fill(0);
        at_once(cx, codes, &item, (&mut offsets[1..], &mut items))?;
    }
    Ok((offsets, items))
}

/// Turns zeros into where each bucket starts, if the first does at `first`. Placing the rows makes ends of these.
fn find_starts<K: Copy + Into<u32>>(cx: &Context, keys: &[K], first: u32, starts: &mut [u32]) -> Result<()> {
    cx.strides(0..keys.len(), |rows| {
        keys[rows].iter().for_each(|&key| starts[key.into() as usize] += 1);
        Ok(())
    })?;
    starts.iter_mut().fold(first, |start, count| start + std::mem::replace(count, start));
    Ok(())
}

/// Each thread looks at every key, and places the rows of its own codes.
fn at_once<T: Send>(
    cx: &Context,
    codes: &[u32],
    item: &(impl Fn(usize) -> T + Sync),
    (counts, slots): (&mut [u32], &mut [T]),
) -> Result<()> {
    find_starts(cx, codes, 0, counts)?;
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
    })
    .map(drop)
}

/// Fills `slots`, and `ends` with where each bucket ends if the slots start at `start`.
fn place<K: Copy + Into<u32>, T>(
    cx: &Context,
    keys: &[K],
    item: impl Fn(usize) -> T,
    start: u32,
    (ends, slots): (&mut [u32], &mut [T]),
) -> Result<()> {
    find_starts(cx, keys, start, ends)?;
    cx.strides(0..keys.len(), |rows| {
        for (row, &key) in rows.clone().zip(&keys[rows]) {
            let end = &mut ends[key.into() as usize];
            slots[(*end - start) as usize] = item(row);
            *end += 1;
        }
        Ok(())
    })
}

/// `lows` is room for the position of each row's code within its range.
fn by_ranges<T: Copy + Send>(
    cx: &Context,
    Codes { codes, domain }: &Codes,
    item: &(impl Fn(usize) -> T + Sync),
    mut lows: Buffer<u16>,
    (ends, items): (&mut [u32], &mut [T]),
) -> Result<()> {
    let (work, wanted) = (codes.len() as f64 / 4.0, (codes.len() / RANGE_ROWS).min(MAX_RANGES));
    let shift = domain.div_ceil(wanted).next_power_of_two().ilog2().min(u16::BITS);
    let (ranges, parts) = (domain.div_ceil(1 << shift), codes.len().div_ceil(cx.threads_for(work)));
    let sizes = cx.map(work, codes.chunks(parts).collect(), |codes| {
        let mut sizes = vec![0; ranges];
        for codes in codes.chunks(STRIDE) {
            cx.check()?;
            codes.iter().for_each(|&code| sizes[(code >> shift) as usize] += 1);
        }
        Ok(sizes)
    })?;

    // Each thread has a stretch of each range to itself.
    let mut stretches = sizes.iter().map(|_| Vec::with_capacity(ranges)).collect_vec();
    let (mut free_lows, mut free_items) = (&mut lows[..], &mut *items);
    for range in 0..ranges {
        for (own, sizes) in stretches.iter_mut().zip(&sizes) {
            let both = free_lows.split_off_mut(..sizes[range]).zip(free_items.split_off_mut(..sizes[range]));
            own.extend(both);
        }
    }
    cx.map(work, stretches.into_iter().zip((0..).step_by(parts)).collect(), |(mut own, first)| {
        // Sorted in the cache first, the rows of a tile go out in runs. One at a time, each write would wait for memory.
        let (mut ends, mut high, mut order) = (vec![0; ranges], Buffer::new(cx), Buffer::zeroed(cx, STRIDE)?);
        cx.strides(first..codes.len().min(first + parts), |rows| {
            let (start, codes) = (rows.start, &codes[rows]);
            high.clear();
            high.extend(codes.iter().map(|code| (code >> shift) as u16))?;
            ends.fill(0);
            place(cx, &high, |row| row as u16, 0, (&mut ends, &mut order))?;
            for ((lows, items), (from, to)) in own.iter_mut().zip([0].iter().chain(&ends).tuple_windows()) {
                let rows = order[*from as usize..*to as usize].iter().map(|&row| usize::from(row));
                let slots = lows.split_off_mut(..rows.len()).unwrap_or_default();
                for (row, low, slot) in
                    izip!(rows.clone(), slots, items.split_off_mut(..rows.len()).unwrap_or_default())
                {
                    (*low, *slot) = ((codes[row] & ((1 << shift) - 1)) as u16, item(start + row));
                }
            }
            Ok(())
        })
    })?;

    let (mut all, mut rest, mut start) = (vec![], items, 0);
    for (range, ends) in izip!(0.., ends.chunks_mut(1 << shift)) {
        let len = sizes.iter().map(|sizes: &Vec<usize>| sizes[range]).sum();
        all.push((start, ends, rest.split_off_mut(..len).unwrap_or_default()));
        start += len;
    }
    let sort = |(start, ends, slots): (usize, &mut [u32], &mut [T])| {
        let unsorted = Buffer::collect(cx, slots.iter().copied())?;
        let unsorted = &unsorted[..];
        place(cx, &lows[start..][..slots.len()], |row| unsorted[row], start as u32, (ends, slots))
    };
    cx.map(work, all, sort).map(drop)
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::data::Unlimited;

    #[test]
    fn rows_come_by_their_keys_and_then_in_order() {
        let (cx, mut random) = (Context::new(Arc::new(Unlimited), 3), fastrand::Rng::with_seed(1));
        for (rows, domain) in [(100, 7), (400_000, 5_000), (FEW_ROWS + 7, 300_001)] {
            let codes = (0..rows).map(|_| random.u32(..domain).min(random.u32(..domain))).collect_vec();
            let keys = Codes { codes: &codes, domain: domain as usize };
            let (offsets, items) = distribute(&cx, &keys, |row| row).unwrap();
            assert!(items.iter().map(|&row| (codes[row], row)).is_sorted_by(|a, b| a < b));
            let bucket = |row: usize| offsets[codes[row] as usize]..offsets[codes[row] as usize + 1];
            assert!(offsets.is_sorted() && items.iter().zip(0..).all(|(&row, slot)| bucket(row).contains(&slot)));
        }
    }
}
