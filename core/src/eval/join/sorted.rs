//! Operations on ascending lists of codes.

use std::ops::Range;

use crate::data::{BitSet, Buffer, Context, NULL};
use crate::query::{Comparison, VarId};

/// From this ratio of lengths on, searching the longer list beats reading it.
pub const SKEW: usize = 8;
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
    if list.len() > SKEW * candidates.len() {
        return candidates.retain(|code| {
            list = &list[gallop(list, code)..];
            list.first() == Some(&code)
        });
    }
    let codes = &mut candidates[..];
    let (mut own, mut other, mut kept) = (0, 0, 0);
    while own < codes.len() && other < list.len() {
        let (a, b) = (codes[own], list[other]);
        codes[kept] = a;
        kept += usize::from(a == b);
        own += usize::from(a <= b);
        other += usize::from(b <= a);
    }
    candidates.truncate(kept);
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
