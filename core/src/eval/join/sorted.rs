//! Operations on ascending lists of codes.

use std::array;
use std::ops::Range;

use crate::data::{BitSet, Buffer, Context, NULL};
use crate::query::{Comparison, VarId};

/// From this ratio of lengths on, searching the longer list beats reading it.
pub const SKEW: usize = 8;
/// The codes that are compared at once.
const LANES: usize = 8;
/// How many codes can be marked in a bitset for the cost of taking one through a merge.
const MARKS_PER_STEP: usize = 4;

/// The position of the first code that is at least `code`, in time logarithmic in that position.
#[inline]
pub fn gallop(list: &[u32], code: u32) -> usize {
    let (mut start, mut end) = (0, 1);
    while end <= list.len() && list[end - 1] < code {
        (start, end) = (end, 2 * end);
    }
    start + list[start..(end - 1).min(list.len())].partition_point(|&other| other < code)
}

/// Keeps the candidates that are in `list`.
#[inline]
pub fn intersect(candidates: &mut Buffer<u32>, mut list: &[u32]) {
    if list.len() > SKEW * LANES * candidates.len() {
        return candidates.retain(|code| {
            list = &list[gallop(list, code)..];
            list.first() == Some(&code)
        });
    }
    // Each candidate is compared with a whole block of the list in one vector operation (Lemire, Boytsov and Kurz, *SIMD
    // Compression and the Intersection of Sorted Integers*). The last block overlaps the one before it.
    let Some(&last) = list.last() else { return candidates.clear() };
    let tail = list.last_chunk().copied().unwrap_or_else(|| array::from_fn(|at| list.get(at).copied().unwrap_or(last)));
    let mut blocks = list.as_chunks::<LANES>().0;
    candidates.retain(|code| {
        while let [block, rest @ ..] = blocks
            && block[LANES - 1] < code
        {
            blocks = rest;
        }
        blocks.first().unwrap_or(&tail).iter().fold(false, |found, &own| found | (own == code))
    })
}

/// A list that others are intersected with again and again, as a bit for each code.
#[derive(Default)]
pub struct Marks {
    set: Option<BitSet>,
    /// The positions, in their trie level, of the list that is marked and of the one last asked for.
    marked: Range<usize>,
    wanted: Range<usize>,
    /// The candidates that have met the wanted list.
    met: usize,
    /// The positions in the level whose codes have had their own lists fetched.
    pub warmed: Range<usize>,
}

impl Marks {
    /// The marks of `level[list]`, about to meet some `candidates`. A list is marked only when merging with it has cost
    /// as much, so that the join stays worst-case optimal.
    #[inline]
    pub fn of(
        &mut self,
        cx: &Context,
        (level, domain): (&[u32], usize),
        list: Range<usize>,
        candidates: usize,
    ) -> Option<&BitSet> {
        if list != self.marked {
            self.met = candidates + if list == self.wanted { self.met } else { 0 };
            self.wanted = list.clone();
            if MARKS_PER_STEP * self.met < list.len() {
                return None;
            }
            self.set = self.set.take().or_else(|| BitSet::new(cx, domain).ok());
            let set = self.set.as_mut()?;
            level[self.marked.clone()].iter().for_each(|&code| set.words[code as usize / 64] = 0);
            level[list.clone()].iter().for_each(|&code| _ = set.insert(code));
            self.marked = list;
        }
        self.set.as_ref()
    }
}

/// The values of `var` in `list` that satisfy a comparison with a bound variable, if they are a part of the list.
#[inline]
pub fn narrow<'a>(
    list: &'a [u32],
    var: VarId,
    (left, comparison, right): (VarId, Comparison, VarId),
    values: &[u32],
) -> Option<&'a [u32]> {
    if !comparison.needs_order() || left == right {
        return None;
    }
    let list = list.strip_prefix(&[NULL]).unwrap_or(list);
    Some(if left == var {
        &list[..list.partition_point(|&code| comparison.holds(code, values[right.0]))]
    } else {
        &list[list.partition_point(|&code| !comparison.holds(values[left.0], code))..]
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::data::Unlimited;

    #[test]
    fn intersections_of_lists_of_any_lengths() {
        let (cx, mut random) = (Context::new(Arc::new(Unlimited), 1), fastrand::Rng::with_seed(1));
        for _ in 0..2_000 {
            let domain = random.u32(..400);
            let [codes, list] = [(); 2].map(|()| {
                let gap = 1 << random.u32(..8);
                (0..domain).filter(|_| random.u32(..gap) == 0).collect::<Vec<_>>()
            });
            let mut candidates = Buffer::collect(&cx, codes.iter().copied()).unwrap();
            intersect(&mut candidates, &list);
            assert!(candidates.iter().eq(codes.iter().filter(|code| list.contains(code))), "{codes:?} and {list:?}");
        }
    }
}
