//! Sets of witnesses, and the limit on the work of finding them.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering};

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::data::{Buffer, Context, Error, Lease, Result, Weight};

/// The rows that may still be classified.
pub struct Allowance(AtomicUsize);

impl Allowance {
    /// No more than there are numbers for classes.
    pub fn new(rows: f64) -> Self {
        Self(AtomicUsize::new(rows.min(i32::MAX.into()) as usize))
    }

    #[inline]
    pub fn spend(&self, rows: usize) -> Result<()> {
        let left = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(rows));
        left.map(drop).map_err(|_| Error::OverBudget)
    }
}

/// Interned sets of witnesses, each with the total weight of the partial answers that have it.
pub struct Sets<W> {
    pub cx: Context,
    /// The sets one after another, and where each ends.
    pub witnesses: Buffer<u64>,
    pub ends: Buffer<u32>,
    pub weights: Buffer<W>,
    classes: HashTable<u32>,
    hasher: DefaultHashBuilder,
    lease: Lease,
}

fn set<'a>(witnesses: &'a [u64], ends: &[u32], class: usize) -> &'a [u64] {
    &witnesses[class.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[class] as usize]
}

impl<W: Weight> Sets<W> {
    pub fn new(cx: &Context) -> Self {
        Self {
            cx: cx.clone(),
            witnesses: Buffer::new(cx),
            ends: Buffer::new(cx),
            weights: Buffer::new(cx),
            classes: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            lease: Lease::new(cx),
        }
    }

    pub fn set(&self, class: usize) -> &[u64] {
        set(&self.witnesses, &self.ends, class)
    }

    #[inline]
    pub fn add(&mut self, mut witnesses: impl Iterator<Item = u64>, weight: W) -> Result<()> {
        let start = self.witnesses.len();
        witnesses.try_for_each(|witness| self.witnesses.push(witness))?;
        let new = &self.witnesses[start..];
        let hash = self.hasher.hash_one(new);
        if let Some(&class) = self.classes.find(hash, |&class| self.set(class as usize).iter().eq(new)) {
            self.weights[class as usize] = self.weights[class as usize].add(weight);
            self.witnesses.truncate(start);
            return Ok(());
        }
        if self.classes.len() == self.classes.capacity() {
            self.lease.resize(2 * self.classes.allocation_size() + 64)?;
        }
        self.ends.push(self.witnesses.len() as u32)?;
        self.weights.push(weight)?;
        let rehash = |&class: &u32| self.hasher.hash_one(set(&self.witnesses, &self.ends, class as usize));
        self.classes.insert_unique(hash, self.weights.len() as u32 - 1, rehash);
        Ok(())
    }
}
