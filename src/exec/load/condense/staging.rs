//! Sorts the rows of one partition by their block of a grid, until there are enough to repay fetching it.

use std::hint::black_box;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use itertools::Itertools;
use sharpcq_core::data::{Buffer, Context, Error};

use super::grid::{BLOCK, Grid};

/// The rows that are staged between two looks for full blocks. It keeps the blocks' rows at different places in the cache.
const LOT: usize = 1056;
/// The most bytes that are staged for all blocks together.
const MAX_STAGED: usize = 12 << 20;

pub struct Staging {
    pub grid: Arc<Grid>,
    /// The rows at which a block is full. It has room for a lot more.
    full: usize,
    /// For each block, where its next row goes.
    ends: Vec<u32>,
    cells: Buffer<u16>,
    /// For each tally.
    values: Vec<Buffer<i64>>,
}

impl Staging {
    pub fn new(cx: &Context, grid: Arc<Grid>) -> Result<Self, Error> {
        let blocks = grid.shape.cells().div_ceil(BLOCK);
        let full = (grid.shape.cells().min(BLOCK) / 2).min(MAX_STAGED / blocks / (2 + 8 * grid.tallies.len())).max(1);
        let room = blocks * (full + LOT);
        let ends = (0..room as u32).step_by(full + LOT).collect();
        let values = grid.tallies.iter().map(|_| Buffer::filled(cx, room, 0)).try_collect()?;
        Ok(Self { full, ends, cells: Buffer::filled(cx, room, 0)?, values, grid })
    }

    /// Takes a batch that the grid has admitted.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut places = self.grid.shape.places(&self.grid.recipe, batch)?;
        let values: Vec<_> = self.grid.tallies.iter().map(|tally| tally.values(batch)).try_collect()?;
        for (lot, places) in places.chunks_mut(LOT).enumerate() {
            self.warm();
            let (ends, cells) = (&mut self.ends[..], &mut self.cells[..]);
            for place in places.iter_mut() {
                let end = &mut ends[*place as usize / BLOCK];
                cells[*end as usize] = (*place as usize % BLOCK) as u16;
                *place = *end;
                *end += 1;
            }
            for (staged, values) in self.values.iter_mut().zip(&values) {
                let staged = &mut staged[..];
                places.iter().zip(&values[lot * LOT..]).for_each(|(&slot, &value)| staged[slot as usize] = value);
            }
            self.flush_from(self.full);
        }
        Ok(())
    }

    /// Fetches the places that rows will go to next. Misses overlap here, which those of writes would not.
    fn warm(&self) {
        fn ahead<T: Copy + Default>(all: &[T], ends: &[u32]) {
            ends.iter().for_each(|&end| {
                _ = black_box(all.get(end as usize + 96 / size_of::<T>()).copied().unwrap_or_default())
            });
        }
        ahead(&self.cells, &self.ends);
        self.values.iter().for_each(|values| ahead(values, &self.ends));
    }

    pub fn flush(&mut self) {
        self.flush_from(1);
    }

    /// Adds the rows of each block that has this many.
    fn flush_from(&mut self, least: usize) {
        for (block, end) in self.ends.iter_mut().enumerate() {
            let rows = block * (self.full + LOT)..*end as usize;
            if rows.len() >= least {
                self.grid.add(block, &self.cells[rows.clone()], self.values.iter().map(|all| &all[rows.clone()]));
                *end = rows.start as u32;
            }
        }
    }
}
