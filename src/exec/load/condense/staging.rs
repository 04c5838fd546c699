//! Sorts the rows of one partition by their block of a ledger, until there are enough to repay fetching it.

use itertools::Itertools;
use sharpcq_core::data::{Buffer, Context, Error, prefetch};

use super::ledger::{Adder, BLOCK, Ledger, MeasuredValues};

/// The rows that are staged between two looks for full blocks. It keeps the blocks' rows at different places in the cache.
const LOT: usize = 1056;
/// The most bytes that are staged for all blocks together.
const MAX_STAGED: usize = 20 << 20;

pub struct Staging {
    /// The rows at which a block is full. It has room for a lot more.
    full: usize,
    /// For each block, where its next row goes.
    ends: Vec<u32>,
    cells: Buffer<u16>,
    /// For each measured column.
    values: Vec<Buffer<i64>>,
}

impl Staging {
    pub fn new(cx: &Context, ledger: &Ledger) -> Result<Self, Error> {
        let (blocks, columns) = (ledger.shape.cells().div_ceil(BLOCK), ledger.measured.len());
        let full = (ledger.shape.cells().min(BLOCK) / 2).min(MAX_STAGED / blocks / (2 + 8 * columns)).max(1);
        let room = blocks * (full + LOT);
        let ends = (0..room as u32).step_by(full + LOT).collect();
        let values = (0..columns).map(|_| Buffer::filled(cx, room, 0)).try_collect()?;
        Ok(Self { full, ends, cells: Buffer::filled(cx, room, 0)?, values })
    }

    /// Adds the rows of each block that has this many.
    fn flush_from(&mut self, ledger: &Ledger, least: usize) {
        for (block, end) in self.ends.iter_mut().enumerate() {
            let rows = block * (self.full + LOT)..*end as usize;
            if rows.len() >= least {
                ledger.add(
                    block,
                    &self.cells[rows.clone()],
                    &self.values.iter().map(|all| &all[rows.clone()]).collect_vec(),
                );
                *end = rows.start as u32;
            }
        }
    }
}

impl Adder for Staging {
    fn add(&mut self, ledger: &Ledger, places: Vec<u32>, values: &[MeasuredValues]) {
        let mut slots = [0; LOT];
        for (lot, places) in places.chunks(LOT).enumerate() {
            let (ends, cells) = (&mut self.ends[..], &mut self.cells[..]);
            for (slot, &place) in slots.iter_mut().zip(places) {
                let end = &mut ends[place as usize / BLOCK];
                (*slot, *end) = (*end, *end + 1);
            }
            let slots = &slots[..places.len()];
            scatter(cells, slots, places.iter().map(|&place| (place as usize % BLOCK) as u16));
            for (staged, values) in self.values.iter_mut().zip(values) {
                scatter(staged, slots, values[lot * LOT..].iter().copied());
            }
            self.flush_from(ledger, self.full);
        }
    }

    fn flush(&mut self, ledger: &Ledger) {
        self.flush_from(ledger, 1);
    }
}

/// Writes each of `values` to its slot, and fetches the place that its block will soon have come to.
fn scatter<T>(staged: &mut [T], slots: &[u32], values: impl Iterator<Item = T>) {
    for (&slot, value) in slots.iter().zip(values) {
        prefetch(staged, slot as usize + 128 / size_of::<T>());
        staged[slot as usize] = value;
    }
}
