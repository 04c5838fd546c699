//! For each group, the weight of its distinct values. The values are sorted by group, and a bitset finds their repeats.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use itertools::Itertools;

use crate::data::{
    BitSet, Buckets, Buffer, Codes, Column, Context, Queue, Result, STRIDE, Unary, Weight, distribute, prefetch,
};

/// With no more groups than this, each stride of rows is sorted by itself, in the cache, and still has long runs.
const FEW_GROUPS: usize = 1 << 10;

/// One side of the pairs.
pub struct PairColumn {
    pub rows: Arc<Column>,
    /// The code that each code of the rows stands for, if not for itself. It is `domain` if the row has no pair.
    pub through: Option<Buffer<u32>>,
    pub domain: usize,
}

impl PairColumn {
    fn copy(&self, rows: Range<usize>, out: &mut [u32]) {
        let codes = out.iter_mut().zip(&self.rows.codes[rows]);
        match self.through.as_deref() {
            Some(table) => codes.for_each(|(out, &code)| *out = table[code as usize]),
            None => codes.for_each(|(out, &code)| *out = code),
        }
    }

    /// The codes of all rows, unless they are those that are stored.
    fn looked_up(&self, cx: &Context) -> Result<Option<Buffer<u32>>> {
        let Some(mut codes) = self.through.as_ref().map(|_| Buffer::zeroed(cx, self.rows.codes.len())).transpose()?
        else {
            return Ok(None);
        };
        cx.map(
            codes.len() as f64 / 4.0,
            codes.chunks_mut(STRIDE).zip((0..).step_by(STRIDE)).collect(),
            |(out, first)| {
                self.copy(first..first + out.len(), out);
                cx.check()
            },
        )?;
        Ok(Some(codes))
    }
}

pub struct Pairs {
    pub groups: PairColumn,
    pub values: PairColumn,
}

impl Pairs {
    /// A value weighs the product of `weights`. Also gives the number of distinct pairs.
    pub fn sums<W: Weight>(&self, cx: &Context, weights: &[Unary<W>]) -> Result<(Buffer<W>, u64)> {
        let _span = tracing::debug_span!("pairs", rows = self.rows()).entered();
        let groups = self.groups.domain;
        if groups > FEW_GROUPS {
            let (offsets, values) = self.sorted(cx)?;
            let runs = |group: usize| std::iter::once(&values[offsets[group] as usize..offsets[group + 1] as usize]);
            return self.weigh(cx, weights, runs);
        }
        let strides = &self.sorted_by_stride(cx)?;
        self.weigh(cx, weights, |group| {
            strides.iter().enumerate().map(move |(position, (offsets, values))| {
                if let [_, _, near, _, far, ..] = &strides[position..] {
                    prefetch(&far.0, group);
                    prefetch(&near.1, near.0[group] as usize);
                }
                &values[offsets[group] as usize..offsets[group + 1] as usize]
            })
        })
    }

    fn rows(&self) -> usize {
        self.groups.rows.codes.len()
    }

    /// Where the values of each group start, and all values.
    fn sorted(&self, cx: &Context) -> Result<Buckets<u32>> {
        let (groups, values) = (self.groups.looked_up(cx)?, self.values.looked_up(cx)?);
        let values = &values.as_ref().unwrap_or(&self.values.rows.codes)[..];
        let codes = groups.as_ref().unwrap_or(&self.groups.rows.codes);
        distribute(cx, &Codes { codes, domain: self.groups.domain + 1 }, |row| values[row])
    }

    /// The same for each stride. Allocated apart, they can take the memory that the batches of an input have left.
    fn sorted_by_stride(&self, cx: &Context) -> Result<Vec<Buckets<u32>>> {
        let mut strides: Vec<_> =
            (0..self.rows().div_ceil(STRIDE)).map(|_| (Buffer::new(cx), Buffer::new(cx))).collect();
        let codes = || Buffer::zeroed(cx, self.rows().min(STRIDE));
        let (parts, room) = ((0..).step_by(STRIDE).zip(&mut strides).collect(), || Ok([codes()?, codes()?, codes()?]));
        in_turn(cx, self.rows(), parts, room, |[groups, values, slots], (first, (offsets, sorted))| {
            let rows = first..self.rows().min(first + STRIDE);
            offsets.lengthen(self.groups.domain + 2, 0)?;
            let (groups, slots, ends) = (&mut groups[..rows.len()], &mut slots[..rows.len()], &mut offsets[1..]);
            self.groups.copy(rows.clone(), groups);
            self.values.copy(rows, values);
            groups.iter().for_each(|&group| ends[group as usize] += 1);
            ends.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
            for (&group, &value) in groups.iter().zip(values.iter()) {
                slots[ends[group as usize] as usize] = value;
                ends[group as usize] += 1;
            }
            // Written in order, memory that is not in the cache holds nothing up.
            sorted.extend_from_slice(slots).map(|()| 0)
        })?;
        Ok(strides)
    }

    /// `runs` gives the values of a group, in any number of parts.
    fn weigh<'a, W: Weight, R: Iterator<Item = &'a [u32]>>(
        &self,
        cx: &Context,
        weights: &[Unary<W>],
        runs: impl Fn(usize) -> R + Sync,
    ) -> Result<(Buffer<W>, u64)> {
        let (mut sums, none) = (Buffer::filled(cx, self.groups.domain, W::ZERO)?, self.values.domain);
        let size = sums.len().div_ceil(FEW_GROUPS).max(1);
        let parts = (0..).step_by(size).zip(sums.chunks_mut(size)).collect_vec();
        let room = || Ok((BitSet::new(cx, none + 1)?, Buffer::new(cx)));
        let pairs = in_turn(cx, self.rows(), parts, room, |(seen, distinct), (first, sums)| {
            let mut pairs = 0;
            for (group, sum) in (first..).zip(sums) {
                seen.insert(none as u32);
                distinct.clear();
                runs(group)
                    .flat_map(|run| run.chunks(STRIDE))
                    .try_for_each(|run| add_unseen(cx, run, seen, distinct))?;
                (*sum, pairs) = (total(weights, distinct), pairs + distinct.len() as u64);
                match distinct.len() > seen.words.len() / 8 {
                    true => seen.words.fill(0),
                    false => distinct.iter().for_each(|&value| seen.words[value as usize / 64] = 0),
                }
            }
            Ok(pairs)
        })?;
        Ok((sums, pairs))
    }
}

/// Adds up what `work` gives for each of `parts`, which have `rows` between them. Each thread has its own `room`.
fn in_turn<P: Send, R>(
    cx: &Context,
    rows: usize,
    parts: Vec<P>,
    room: impl Fn() -> Result<R> + Sync,
    work: impl Fn(&mut R, P) -> Result<u64> + Sync,
) -> Result<u64> {
    let (queue, parts) = (Queue::new(parts.len(), 1), Mutex::new(parts.into_iter()));
    let totals = cx.share(cx.threads_for(rows as f64 / 4.0), queue, |queue| {
        let (mut room, take) = (room()?, |_| parts.lock().unwrap_or_else(PoisonError::into_inner).next());
        let taken = std::iter::from_fn(|| queue.next().and_then(take));
        taken.map(|part| cx.check().and_then(|()| work(&mut room, part))).sum::<Result<u64>>()
    })?;
    Ok(totals.into_iter().sum())
}

/// Adds those of `values` that are new to `seen` to both it and `distinct`.
#[inline]
fn add_unseen(cx: &Context, values: &[u32], seen: &mut BitSet, distinct: &mut Buffer<u32>) -> Result<()> {
    if values.len() == STRIDE {
        cx.check()?;
    }
    let before = distinct.len();
    distinct.extend_from_slice(values)?;
    let (slots, words, mut kept) = (&mut distinct[before..], &mut seen.words[..], 0);
    for &value in values {
        let (word, bit) = (&mut words[value as usize / 64], 1 << (value % 64));
        slots[kept] = value;
        kept += usize::from(*word & bit == 0);
        *word |= bit;
    }
    distinct.truncate(before + kept);
    Ok(())
}

#[inline]
fn total<W: Weight>(weights: &[Unary<W>], values: &[u32]) -> W {
    let weight = |&value: &u32| weights.iter().map(|own| own.weight(value)).fold(W::ONE, W::mul);
    if weights.is_empty() { W::of(values.len()) } else { values.iter().map(weight).fold(W::ZERO, W::add) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::{Count, Nulls, Unlimited};

    #[test]
    fn each_pair_counts_once_in_few_groups_or_many() {
        let (cx, mut random) = (Context::new(Arc::new(Unlimited), 3), fastrand::Rng::with_seed(1));
        for (rows, groups, values, is_weighted) in
            itertools::iproduct!([900, 330_000], [1, 700, 2000], [64, 30_000], [false, true])
        {
            let mut codes = |len, domain| Buffer::collect(&cx, (0..len).map(|_| random.u32(..domain as u32))).unwrap();
            let (keys, table, own, weights) =
                (codes(rows, 999), codes(999, groups + 1), codes(rows, values), codes(values, 3));
            let pairs = keys.iter().map(|&key| table[key as usize] as usize).zip(own.iter().copied());
            let pairs = pairs.filter(|pair| pair.0 < groups).sorted().dedup().collect_vec();
            let mut expected = vec![Count(0); groups];
            for &(group, value) in &pairs {
                expected[group].0 += if is_weighted { weights[value as usize].into() } else { 1 };
            }

            let weights = Buffer::collect(&cx, weights.iter().map(|&weight| Count(weight.into()))).unwrap();
            let weights = Vec::from_iter(is_weighted.then(|| Unary::Weighted(Arc::new(weights))));
            let groups =
                PairColumn { rows: Column::new(keys, 999, Nulls::Possible), through: Some(table), domain: groups };
            let values = PairColumn { rows: Column::new(own, values, Nulls::Possible), through: None, domain: values };
            let (sums, count) = Pairs { groups, values }.sums(&cx, &weights).unwrap();
            assert_eq!((&sums[..], count), (&expected[..], pairs.len() as u64));
        }
    }
}
