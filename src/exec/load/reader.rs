//! Takes the batches of an input to one part: drops the rows that cannot join, makes the rest small, and holds them.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use sharpcq_core::data::Context;
use sharpcq_core::query::ColumnId;

use super::condense::{Condenser, LatestLedger, Outcome};
use super::feed::Feed;
use super::holder::Holder;
use super::key_filter::KeyFilter;
use super::loaded::Loaded;
use super::savings::Saving;
use super::share::Share;
use super::slab::Slab;
use super::spill::Spill;
use crate::exec::host::to_datafusion;

/// After key filters have let nearly a whole batch pass, they are not tried on some more: at first few, and at most these.
const REST: (usize, usize) = (16, 128);

pub struct Reader {
    pub cx: Context,
    pub part: usize,
    pub feed: Feed,
    pub saving: Saving,
    pub ledger: LatestLedger,
    pub slab: Mutex<Slab>,
    pub filters: Vec<(ColumnId, KeyFilter)>,
    pub shares: Vec<(ColumnId, Share)>,
    /// The schema of the rows and their files: of those that stay as they are, and of those that are condensed.
    pub targets: [(SchemaRef, Option<Arc<Spill>>); 2],
}

/// Takes one partition of an input to each of the parts that come of it. Gives the rows of each target.
pub async fn read(mut stream: SendableRecordBatchStream, readers: &[Reader]) -> Result<Vec<[Loaded; 2]>> {
    let mut states: Vec<_> = readers.iter().map(ReaderState::new).collect();
    while let Some(batch) = stream.try_next().await? {
        states.iter_mut().try_for_each(|own| own.push(&batch))?;
    }
    states.into_iter().map(ReaderState::finish).collect()
}

/// The state of a reader in one partition.
struct ReaderState<'a> {
    reader: &'a Reader,
    /// The batches that the key filters have yet to skip, and those that they will skip the next time.
    resting: usize,
    rest: usize,
    condenser: Option<Condenser>,
    holders: [Holder; 2],
}

impl<'a> ReaderState<'a> {
    fn new(reader: &'a Reader) -> Self {
        let condenser =
            reader.saving.recipe.clone().map(|recipe| Condenser::new(&reader.cx, recipe, reader.ledger.clone()));
        let holders = reader.targets.clone().map(|(schema, spill)| Holder::new(&reader.cx, schema, spill));
        Self { reader, resting: 0, rest: REST.0, condenser, holders }
    }

    fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let Reader { feed, saving, filters, shares, .. } = self.reader;
        // Keys are tested by their numbers. Other text is numbered only in the rows that pass.
        let is_key = |column| filters.iter().any(|own| own.0 == column) || shares.iter().any(|own| own.0 == column);
        let batch = self.filter(saving.number(feed.rows(batch)?, is_key)?)?;
        let batch = saving.number(batch, |column| !is_key(column))?;
        self.holders[0].offer(&self.reader.slab);
        match &mut self.condenser {
            _ if batch.num_rows() == 0 => Ok(()),
            Some(condenser) => condenser.push(batch, &mut |rows| hold(saving, &mut self.holders, rows)),
            None => hold(saving, &mut self.holders, Outcome::Plain(&batch)),
        }
    }

    fn filter(&mut self, mut batch: RecordBatch) -> Result<RecordBatch> {
        for (ColumnId(column), share) in &self.reader.shares {
            batch = filter_record_batch(&batch, &BooleanArray::from(share.test(batch.column(*column))?))?;
        }
        if self.resting > 0 || self.reader.filters.is_empty() {
            self.resting = self.resting.saturating_sub(1);
            return Ok(batch);
        }
        let before = batch.num_rows();
        // To condense a row costs little more than to copy it.
        let worth_copying = if self.condenser.as_ref().is_some_and(Condenser::is_condensing) { 0.3 } else { 0.9 };
        for (ColumnId(column), filter) in &self.reader.filters {
            let passes = filter.test(batch.column(*column)).map_err(to_datafusion)?;
            if passes.count_set_bits() as f64 <= worth_copying * passes.len() as f64 {
                batch = filter_record_batch(&batch, &BooleanArray::from(passes))?;
            }
        }
        let is_idle = batch.num_rows() == before && before > 0;
        (self.resting, self.rest) = if is_idle { (self.rest, REST.1.min(2 * self.rest)) } else { (0, REST.0) };
        Ok(batch)
    }

    fn finish(mut self) -> Result<[Loaded; 2]> {
        if let Some(condenser) = self.condenser {
            condenser.finish(&mut |rows| hold(&self.reader.saving, &mut self.holders, rows))?;
        }
        let [plain, condensed] = self.holders;
        Ok([plain.finish()?, condensed.finish()?])
    }
}

fn hold(saving: &Saving, [plain, condensed]: &mut [Holder; 2], rows: Outcome) -> Result<()> {
    match rows {
        Outcome::Plain(batch) => plain.push(&saving.narrow(batch)?),
        Outcome::Condensed(batch) => condensed.push(batch),
    }
}
