//! Operations on ascending lists of codes.

use crate::engine::{Buffer, NULL};
use crate::query::{Comparison, VarId};

/// From this ratio of lengths on, searching the longer list beats reading it.
const SKEW: usize = 8;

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
