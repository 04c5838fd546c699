//! Leaves each answer one witness, so that existential variables can be summed over like counted ones.

use itertools::Itertools;

use super::axis::Axis;
use crate::data::{Buffer, Column, Context, Grouped, Nulls, Queue, Relation, Result, STRIDE, keys};
use crate::query::{End, VarSet};

/// The row with the best value at `end`, for each assignment to the other variables.
pub fn best_rows(cx: &Context, relation: &Relation, end: End) -> Result<Buffer<u32>> {
    let _span = tracing::debug_span!("prune").entered();
    let (classes, axis) =
        (keys(cx, &[relation], relation.vars().without(end.var))?.remove(0), Axis::points(relation, end));
    let codes = &classes.codes[..];
    // Each thread has a slot for every class, so it needs several rows for each.
    let threads = cx.threads_for(codes.len() as f64 / 4.0).min(codes.len() / (3 * classes.domain).max(1)).max(1);
    let mut shares = cx.share(threads, Queue::new(relation.len, STRIDE), |queue| {
        let mut best = Buffer::filled(cx, classes.domain, u64::MAX)?;
        let (slots, axis) = (&mut best[..], axis);
        while let Some(rows) = queue.next() {
            cx.check()?;
            for (row, &class) in rows.clone().zip(&codes[rows]) {
                let best = &mut slots[class as usize];
                *best = (u64::from(axis.at(row)) << 32 | row as u64).min(*best);
            }
        }
        Ok(best)
    })?;
    let mut best = shares.swap_remove(0);
    for share in shares {
        best.iter_mut().zip(share.iter()).for_each(|(best, &own)| *best = own.min(*best));
    }
    best.retain(|best| best != u64::MAX);
    Buffer::collect(cx, best.iter().map(|&best| best as u32))
}

/// The rows that can be the first witness of their class, in two dimensions.
///
/// Taken in the order of the second coordinate, a row matters only if its first is the lowest of its class so far. If any
/// row of a class is below a corner, then exactly one is whose predecessor among these is not below it in the first.
pub struct Staircase {
    pub rows: Buffer<u32>,
    /// For each, `top` less the first coordinate of its predecessor, or 0 if it has none.
    pub predecessors: Buffer<u32>,
}

impl Staircase {
    /// The classes are the assignments to `classes`.
    pub fn new(cx: &Context, relation: &Relation, classes: VarSet, first: Axis, second: Axis) -> Result<Self> {
        let _span = tracing::debug_span!("staircase").entered();
        let classes = keys(cx, &[relation], classes)?.remove(0);
        let is_in_order = (0..relation.len).map(|row| second.at(row)).tuple_windows().all(|(a, b)| a <= b);
        let mut rows = if is_in_order {
            Buffer::collect(cx, 0..relation.len as u32)?
        } else {
            let coordinates = Buffer::collect(cx, (0..relation.len).map(|row| second.at(row)))?;
            Grouped::by(cx, &Column::new(coordinates, second.top as usize, Nulls::Possible))?.rows
        };
        let mut lowest = Buffer::filled(cx, classes.domain, first.top)?;
        let mut predecessors = Buffer::filled(cx, rows.len(), 0)?;
        let (codes, lowest, order, before, mut kept) =
            (&classes.codes[..], &mut lowest[..], &mut rows[..], &mut predecessors[..], 0);
        cx.strides(0..order.len(), |positions| {
            for position in positions {
                let row = order[position];
                let (own, lowest) = (first.at(row as usize), &mut lowest[codes[row as usize] as usize]);
                (order[kept], before[kept]) = (row, first.top - *lowest);
                kept += usize::from(own < *lowest);
                *lowest = own.min(*lowest);
            }
            Ok(())
        })?;
        rows.truncate(kept);
        predecessors.truncate(kept);
        Ok(Self { rows, predecessors })
    }
}
