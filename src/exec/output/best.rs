//! `ORDER BY count LIMIT k`: drops the groups that k others have beaten, before their keys are decoded.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Mutex, PoisonError};

use sharpcq_core::data::{Buffer, Chunk, Context, Result, SharedSink};

use super::batches::Aggregate;
use crate::plan::Best;

/// Beyond this many groups, DataFusion's sort does as well.
const MAX_GROUPS: usize = 1 << 16;

pub struct Leaders {
    best: Best,
    /// The merits of the best groups so far, the worst on top.
    merits: Mutex<BinaryHeap<Reverse<u128>>>,
}

impl Leaders {
    pub fn new(best: Best) -> Option<Self> {
        (1..=MAX_GROUPS).contains(&best.groups).then(|| Self { best, merits: Mutex::default() })
    }

    /// The positions of those of `weights` that are still in the running.
    pub fn select<W: Aggregate>(&self, cx: &Context, weights: &[W]) -> Result<Buffer<u32>> {
        let merit = |row: u32| {
            let count = weights[row as usize].count().0;
            if self.best.are_greatest { count } else { !count }
        };
        let (mut rows, least) = (Buffer::collect(cx, 0..weights.len() as u32)?, self.enter(std::iter::empty()));
        rows.retain(|row| merit(row) >= least);
        let least = self.enter(rows.iter().map(|&row| merit(row)));
        rows.retain(|row| merit(row) >= least);
        Ok(rows)
    }

    /// Passes on those groups of `chunk`.
    pub fn pass<W: Aggregate>(&self, cx: &Context, chunk: &Chunk<W>, sink: &SharedSink<W>) -> Result<()> {
        let rows = self.select(cx, &chunk.weights)?;
        match rows.len() {
            0 => Ok(()),
            all if all == chunk.len() => sink(chunk),
            _ => sink(&chunk.gather(cx, &rows)?),
        }
    }

    /// Gives the least merit that a group needs after these.
    fn enter(&self, merits: impl Iterator<Item = u128>) -> u128 {
        let mut best = self.merits.lock().unwrap_or_else(PoisonError::into_inner);
        for merit in merits {
            if best.len() < self.best.groups {
                best.push(Reverse(merit));
            } else if let Some(mut worst) = best.peek_mut().filter(|worst| worst.0 < merit) {
                *worst = Reverse(merit);
            }
        }
        best.peek().filter(|_| best.len() == self.best.groups).map_or(0, |worst| worst.0)
    }
}
