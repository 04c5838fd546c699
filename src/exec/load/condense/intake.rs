//! The way of one partition's rows into a ledger.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use sharpcq_core::data::{Context, Error};

use super::ledger::{Adder, Ledger};
use super::packed::packed;
use super::staging::Staging;

pub struct Intake {
    pub ledger: Arc<Ledger>,
    adder: Box<dyn Adder>,
}

impl Intake {
    /// `first` is a batch like those to come.
    pub fn new(cx: &Context, ledger: Arc<Ledger>, first: &RecordBatch) -> Result<Self, Error> {
        let adder = match packed(cx, &ledger, &ledger.values(first)?)? {
            Some(packed) => packed,
            None => Box::new(Staging::new(cx, &ledger)?),
        };
        Ok(Self { ledger, adder })
    }

    /// Takes a batch that the ledger has admitted.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let ledger = &*self.ledger;
        self.adder.add(ledger, ledger.shape.places(&ledger.recipe, batch)?, &ledger.values(batch)?);
        Ok(())
    }

    pub fn flush(&mut self) {
        self.adder.flush(&self.ledger);
    }

    /// Gives the ledger, with all rows in it.
    pub fn finish(mut self) -> Arc<Ledger> {
        self.flush();
        self.ledger
    }
}
