//! The way of one partition's rows into a grid.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use sharpcq_core::data::{Context, Error};

use super::grid::{Adder, Grid};
use super::packed::packed;
use super::staging::Staging;

pub struct Intake {
    pub grid: Arc<Grid>,
    adder: Box<dyn Adder>,
}

impl Intake {
    /// `first` is a batch like those to come.
    pub fn new(cx: &Context, grid: Arc<Grid>, first: &RecordBatch) -> Result<Self, Error> {
        let adder = match packed(cx, &grid, &grid.values(first)?)? {
            Some(packed) => packed,
            None => Box::new(Staging::new(cx, &grid)?),
        };
        Ok(Self { grid, adder })
    }

    /// Takes a batch that the grid has admitted.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let grid = &*self.grid;
        self.adder.add(grid, grid.shape.places(&grid.recipe, batch)?, &grid.values(batch)?);
        Ok(())
    }

    pub fn flush(&mut self) {
        self.adder.flush(&self.grid);
    }

    /// Gives the grid, with all rows in it.
    pub fn finish(mut self) -> Arc<Grid> {
        self.flush();
        self.grid
    }
}
