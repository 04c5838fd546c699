//! The index of a relation: its distinct rows as a trie, each level in compressed sparse row form.

use std::ops::Range;

use super::buckets::{Codes, bits, remove_duplicates, sort_buckets, through_matrix};
use super::context::{Context, Result, STRIDE};
use super::distribute::distribute;
use super::hints::prefetch;
use super::memory::Buffer;

/// A level with up to this many values stays in cache.
const CACHED: usize = 1 << 17;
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

#[derive(Clone, Copy)]
pub struct Adjacency<'a> {
    pub offsets: &'a [u32],
    values: &'a [u32],
}

impl<'a> Adjacency<'a> {
    #[inline]
    pub fn neighbours(self, code: u32) -> &'a [u32] {
        &self.values[self.offsets[code as usize] as usize..self.offsets[code as usize + 1] as usize]
    }

    /// Starts to fetch the first neighbours of `code`.
    #[inline]
    pub fn prefetch(self, code: u32) {
        prefetch(self.values, self.offsets[code as usize] as usize);
    }
}

impl Trie {
    /// `roots` are the codes that occur in the first column.
    pub fn new(cx: &Context, columns: &[Codes], roots: Buffer<u32>) -> Result<Self> {
        let _span = tracing::trace_span!("index", rows = columns[0].codes.len(), columns = columns.len()).entered();
        let (first, rest) = (&columns[0], &columns[1..]);
        let mut trie = Self { values: vec![], offsets: vec![], leaves: Buffer::new(cx) };
        match rest {
            [] => {
                trie.leaves = Buffer::filled(cx, first.domain, 0)?;
                roots.iter().zip(1..).for_each(|(&code, leaf)| trie.leaves[code as usize] = leaf);
            }
            [second]
                if (first.domain as u64) << bits(second)
                    <= (BITS_PER_ROW * first.codes.len() as u64).min(u32::MAX.into()) =>
            {
                let (offsets, values) = through_matrix(cx, first, second)?;
                (trie.offsets, trie.values) = (vec![offsets], vec![values]);
            }
            [second] => {
                let codes = second.codes;
                let (mut offsets, mut values) = distribute(cx, first, |row| codes[row])?;
                if sort_buckets(cx, &offsets, &mut values, u32::cmp)? {
                    remove_duplicates(cx, &mut offsets, &mut values)?;
                }
                (trie.offsets, trie.values) = (vec![offsets], vec![values]);
            }
            _ if rest.iter().map(bits).sum::<u32>() <= u64::BITS => {
                // The codes of a row side by side in one number sort without a look at the columns.
                let shift = |level: usize| rest[level + 1..].iter().map(bits).sum::<u32>();
                let fields: Vec<_> = (0..rest.len())
                    .map(|level| (rest[level].codes, shift(level), (1 << bits(&rest[level])) - 1))
                    .collect();
                let pack =
                    |row: usize| fields.iter().fold(0, |all, (codes, shift, _)| all | u64::from(codes[row]) << shift);
                let (offsets, mut rows) = distribute(cx, first, pack)?;
                sort_buckets(cx, &offsets, &mut rows, u64::cmp)?;
                trie.add_levels(cx, offsets, &rows, rest.len(), |row, level| {
                    (row >> fields[level].1 & fields[level].2) as u32
                })?;
            }
            _ => {
                let rest: Vec<&[u32]> = rest.iter().map(|column| column.codes).collect();
                let (offsets, mut rows) = distribute(cx, first, |row| row as u32)?;
                let codes = |&row: &u32| rest.iter().map(move |codes| codes[row as usize]);
                sort_buckets(cx, &offsets, &mut rows, |a, b| codes(a).cmp(codes(b)))?;
                trie.add_levels(cx, offsets, &rows, rest.len(), |row, level| rest[level][row as usize])?;
            }
        }
        trie.values.insert(0, roots);
        Ok(trie)
    }

    /// Builds `depth` levels from `rows`, which are in trie order and bucketed by `buckets`, and have a `value` at each.
    fn add_levels<T: Copy>(
        &mut self,
        cx: &Context,
        mut buckets: Buffer<u32>,
        rows: &[T],
        depth: usize,
        value: impl Fn(T, usize) -> u32,
    ) -> Result<()> {
        self.values = (0..depth).map(|_| Buffer::new(cx)).collect();
        self.offsets = (1..depth).map(|_| Buffer::new(cx)).collect();
        for code in 0..buckets.len() - 1 {
            let bucket = buckets[code] as usize..buckets[code + 1] as usize;
            buckets[code] = self.values[0].len() as u32;
            for position in bucket.clone() {
                if position % STRIDE == 0 {
                    cx.check()?;
                }
                let row = rows[position];
                let is_shared =
                    |&level: &usize| position > bucket.start && value(rows[position - 1], level) == value(row, level);
                for level in (0..depth).skip_while(is_shared) {
                    self.values[level].push(value(row, level))?;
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

    #[inline]
    pub fn depth(&self) -> usize {
        self.values.len()
    }

    /// The number of distinct rows.
    #[inline]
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

    /// A trie of two columns, as the lists of a graph.
    #[inline]
    pub fn adjacency(&self) -> Adjacency<'_> {
        Adjacency { offsets: &self.offsets[0], values: &self.values[1] }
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
