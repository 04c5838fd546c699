//! The index of a relation: its distinct rows as a trie, each level in compressed sparse row form.

use std::cmp::Ordering;
use std::ops::Range;

use super::context::STRIDE;
use super::reduce::VECTOR;
use super::{BitSet, Buffer, Column, Context, Result};

/// A level with up to this many values stays in cache.
const CACHED: usize = 1 << 17;
/// The most threads that place rows in buckets. More would spend their time passing over the keys of the others.
const MAX_PLACERS: usize = 8;
/// Two columns are sorted through a matrix of bits if that takes at most this many for each row.
const BITS_PER_ROW: u64 = 16;

/// A node of the first level is a code, and a node of a later level is a position in that level's values. The nodes of
/// the last level are the leaves, and stand for the rows.
pub struct Trie {
    /// For each level, the values of its nodes, ascending within each parent. For the first, the codes that occur.
    pub values: Vec<Buffer<u32>>,
    /// For each level but the last, where the children of each node start in the next one.
    offsets: Vec<Buffer<u32>>,
    /// For a trie of one column, the leaf of each code, plus one.
    leaves: Buffer<u32>,
}

impl Trie {
    pub fn new(cx: &Context, columns: &[&Column]) -> Result<Self> {
        let _span = tracing::trace_span!("index", rows = columns[0].codes.len(), columns = columns.len()).entered();
        let (first, rest) = (columns[0], &columns[1..]);
        let roots = first.support(cx)?.codes(cx)?;
        let mut trie = Self { values: vec![], offsets: vec![], leaves: Buffer::new(cx) };
        match rest {
            [] => {
                trie.leaves = Buffer::filled(cx, first.domain, 0)?;
                roots.iter().zip(1..).for_each(|(&code, leaf)| trie.leaves[code as usize] = leaf);
            }
            [second]
                if matrix_bits(first, second) <= (BITS_PER_ROW * first.codes.len() as u64).min(u32::MAX.into()) =>
            {
                let (offsets, values) = through_matrix(cx, first, second)?;
                (trie.offsets, trie.values) = (vec![offsets], vec![values]);
            }
            [second] => {
                let codes = &second.codes[..];
                let (mut offsets, mut values) = distribute(cx, first, |row| codes[row])?;
                if sort_buckets(cx, &offsets, &mut values, u32::cmp)? {
                    remove_duplicates(cx, &mut offsets, &mut values)?;
                }
                (trie.offsets, trie.values) = (vec![offsets], vec![values]);
            }
            _ => {
                let rest: Vec<&[u32]> = rest.iter().map(|column| &column.codes[..]).collect();
                let (offsets, mut rows) = distribute(cx, first, |row| row as u32)?;
                sort_buckets(cx, &offsets, &mut rows, |&a, &b| match first_difference(&rest, a, b) {
                    Some(level) => rest[level][a as usize].cmp(&rest[level][b as usize]),
                    None => Ordering::Equal,
                })?;
                trie.add_levels(cx, offsets, &rows, &rest)?;
            }
        }
        trie.values.insert(0, roots);
        Ok(trie)
    }

    /// Builds the levels of `columns` from `rows`, which are in trie order and bucketed by `buckets`.
    fn add_levels(&mut self, cx: &Context, mut buckets: Buffer<u32>, rows: &[u32], columns: &[&[u32]]) -> Result<()> {
        self.values = columns.iter().map(|_| Buffer::new(cx)).collect();
        self.offsets = columns[1..].iter().map(|_| Buffer::new(cx)).collect();
        for code in 0..buckets.len() - 1 {
            let bucket = buckets[code] as usize..buckets[code + 1] as usize;
            buckets[code] = self.values[0].len() as u32;
            for position in bucket.clone() {
                if position % STRIDE == 0 {
                    cx.check()?;
                }
                let row = rows[position];
                let fork =
                    if position == bucket.start { Some(0) } else { first_difference(columns, rows[position - 1], row) };
                for (level, column) in columns.iter().enumerate().skip(fork.unwrap_or(columns.len())) {
                    self.values[level].push(column[row as usize])?;
                    if let Some(offsets) = self.offsets.get_mut(level) {
                        offsets.push(self.values[level + 1].len() as u32)?;
                    }
                }
            }
        }
        let last = buckets.len() - 1;
        buckets[last] = self.values[0].len() as u32;
        for (offsets, next) in self.offsets.iter_mut().zip(&self.values[1..]) {
            offsets.push(next.len() as u32)?;
        }
        self.offsets.insert(0, buckets);
        Ok(())
    }

    pub fn depth(&self) -> usize {
        self.values.len()
    }

    /// The number of distinct rows.
    pub fn len(&self) -> usize {
        self.values[self.depth() - 1].len()
    }

    pub fn bytes(&self) -> usize {
        self.values.iter().chain(&self.offsets).chain([&self.leaves]).map(Buffer::bytes).sum()
    }

    /// The positions, in the next level, of the children of `node` of `level`.
    #[inline]
    pub fn children(&self, level: usize, node: usize) -> Range<usize> {
        let offsets = &self.offsets[level];
        offsets[node] as usize..offsets[node + 1] as usize
    }

    /// The node of the first level for `code`, if it occurs.
    #[inline]
    pub fn root(&self, code: u32) -> Option<usize> {
        match self.offsets.first() {
            Some(offsets) => (offsets[code as usize] != offsets[code as usize + 1]).then_some(code as usize),
            None => (self.leaves[code as usize] as usize).checked_sub(1),
        }
    }

    /// The offsets and values of a trie of two columns: the adjacency lists of a graph.
    pub fn adjacency(&self) -> (&[u32], &[u32]) {
        (&self.offsets[0], &self.values[1])
    }

    /// The list of one code in a trie of two columns.
    #[inline]
    pub fn neighbours(&self, code: u32) -> &[u32] {
        &self.values[1][self.children(0, code as usize)]
    }

    /// Reads the start of the lists of `codes`. In this loop the cache misses overlap; in one that goes through each
    /// list, they would come one after another.
    #[inline]
    pub fn warm(&self, codes: &[u32]) {
        if let ([offsets, ..], [_, lists, ..]) = (&self.offsets[..], &self.values[..])
            && lists.len() > CACHED
        {
            let first = |&code: &u32| lists.get(offsets[code as usize] as usize).copied().unwrap_or(0);
            std::hint::black_box(codes.iter().map(first).fold(0, u32::wrapping_add));
        }
    }

    /// The leaf of the row whose value at each level is `code(level)`.
    #[inline]
    pub fn find(&self, code: impl Fn(usize) -> u32) -> Option<usize> {
        (1..self.depth()).try_fold(self.root(code(0))?, |node, level| {
            let children = self.children(level - 1, node);
            Some(children.start + self.values[level][children].binary_search(&code(level)).ok()?)
        })
    }

    /// The value of `level` for each leaf.
    pub fn column(&self, cx: &Context, level: usize) -> Result<Buffer<u32>> {
        let mut codes = Buffer::with_capacity(cx, self.len())?;
        let values = &self.values[level];
        cx.strides(0..values.len(), |positions| {
            positions.into_iter().try_for_each(|position| {
                let node = if level == 0 && self.depth() > 1 { values[position] as usize } else { position };
                let end = self.offsets[level..].iter().fold(node + 1, |end, offsets| offsets[end] as usize);
                codes.lengthen(end, values[position])
            })
        })?;
        Ok(codes)
    }
}

fn first_difference(columns: &[&[u32]], a: u32, b: u32) -> Option<usize> {
    columns.iter().position(|column| column[a as usize] != column[b as usize])
}

fn matrix_bits(first: &Column, second: &Column) -> u64 {
    (first.domain as u64).saturating_mul((second.domain as u64).next_power_of_two())
}

/// The offsets and values of the distinct pairs, found by setting a bit for each row and listing the bits.
fn through_matrix(cx: &Context, first: &Column, second: &Column) -> Result<(Buffer<u32>, Buffer<u32>)> {
    let shift = second.domain.next_power_of_two().ilog2();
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

/// A counting sort of `item(row)` by `keys`: the offset of each code's bucket, and the items.
fn distribute(cx: &Context, keys: &Column, item: impl Fn(usize) -> u32 + Sync) -> Result<(Buffer<u32>, Buffer<u32>)> {
    let codes = &keys.codes[..];
    if codes.is_sorted() {
        return delimit(cx, keys, item);
    }
    let mut offsets = Buffer::filled(cx, keys.domain + 2, 0u32)?;
    let mut items = Buffer::filled(cx, codes.len(), 0)?;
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
fn delimit(cx: &Context, keys: &Column, item: impl Fn(usize) -> u32) -> Result<(Buffer<u32>, Buffer<u32>)> {
    let mut offsets = Buffer::filled(cx, keys.domain + 1, 0u32)?;
    let (codes, ends, mut items) = (&keys.codes[..], &mut offsets[1..], Buffer::with_capacity(cx, keys.codes.len())?);
    cx.strides(0..codes.len(), |rows| {
        rows.clone().for_each(|row| ends[codes[row] as usize] = row as u32 + 1);
        items.extend(rows.map(&item))
    })?;
    fill_gaps(ends);
    Ok((offsets, items))
}

/// Sorts each bucket, and answers whether any has equal items.
fn sort_buckets(
    cx: &Context,
    offsets: &[u32],
    mut items: &mut [u32],
    compare: impl Fn(&u32, &u32) -> Ordering + Sync,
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
pub(super) fn sort<T>(cx: &Context, items: &mut [T], compare: &impl Fn(&T, &T) -> Ordering) -> Result<()> {
    if items.len() <= 4 * STRIDE {
        items.sort_unstable_by(compare);
        return Ok(());
    }
    cx.check()?;
    let (low, _, high) = items.select_nth_unstable_by(items.len() / 2, compare);
    sort(cx, low, compare)?;
    sort(cx, high, compare)
}

fn remove_duplicates(cx: &Context, offsets: &mut [u32], values: &mut Buffer<u32>) -> Result<()> {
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
