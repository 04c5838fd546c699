//! Makes one row of those that agree in their keys, as they arrive. Memory then follows the keys, and not the rows.
//!
//! ```sql
//! SELECT c.land, COUNT(*), SUM(e.amount) FROM customers c JOIN events e ON e.customer = c.id GROUP BY 1
//! ```
//!
//! Of the events, this needs a count and a sum for each customer. A condensed row has the columns of its source, then
//! the number of rows that it stands for, and then each sum. Nothing asks that keys be unique afterwards, so a batch
//! that is awkward to condense is simply kept.

mod extent;
mod intake;
mod ledger;
mod packed;
mod recipe;
mod staging;
mod unique;

use std::sync::{Arc, Mutex, PoisonError, Weak};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use sharpcq_core::data::{Context, Lease};

use self::extent::Extent;
use self::intake::Intake;
use self::ledger::Ledger;
pub use self::recipe::Recipe;
use super::compact::size_of_slice;
use crate::exec::host::to_datafusion;

/// A ledger of this many cells costs next to nothing.
const FEW_CELLS: usize = 1 << 12;
/// A ledger is made once there is a row for this many of its cells.
const CELLS_PER_ROW: usize = 4;
/// Keys that are spread evenly leave 88% of the rows at that point.
const HARDLY_FEWER: f64 = 0.95;

pub enum Outcome<'a> {
    Plain(&'a RecordBatch),
    Condensed(&'a RecordBatch),
}

type Out<'a> = dyn FnMut(Outcome) -> Result<()> + 'a;

/// The ledger that a partition of the input made last. The others join in if their rows fit.
#[derive(Clone, Default)]
pub struct LatestLedger(Arc<Mutex<Weak<Ledger>>>);

/// Condenses one partition of an input.
pub struct Condenser {
    cx: Context,
    recipe: Arc<Recipe>,
    /// The rows that the input is expected to have, and those that the partition has had.
    rows: (usize, usize),
    /// Batches that fit in no ledger yet, and what they span together.
    waiting: Vec<(RecordBatch, Extent)>,
    extent: Option<Extent>,
    lease: Lease,
    intake: Option<Intake>,
    latest: LatestLedger,
    has_given_up: bool,
}

impl Condenser {
    pub fn new(cx: &Context, recipe: Arc<Recipe>, latest: LatestLedger) -> Self {
        let (cx, rows, lease) = (cx.clone(), (recipe.rows.unwrap_or(0), 0), Lease::new(cx));
        Self { cx, recipe, rows, waiting: vec![], extent: None, lease, intake: None, latest, has_given_up: false }
    }

    pub fn push(&mut self, batch: RecordBatch, out: &mut Out) -> Result<()> {
        self.rows.1 += batch.num_rows();
        self.has_given_up |= !self.recipe.check_unique(&batch)?;
        let extent = if self.has_given_up { None } else { Extent::of(&self.recipe, &batch)? };
        let Some(extent) = extent else {
            self.release(out)?;
            return out(Outcome::Plain(&batch));
        };
        if let Some(intake) = &mut self.intake
            && intake.ledger.admits(&extent)
        {
            return intake.add(&batch);
        }

        let all = self.extent.take().map_or_else(|| extent.clone(), |all| all.with(&extent));
        let bytes = self.lease.bytes() + batch.columns().iter().map(size_of_slice).sum::<usize>();
        self.waiting.push((batch, extent));
        if all.cells() > FEW_CELLS.max(self.rows.0.max(self.rows.1) / 2) || self.lease.resize(bytes).is_err() {
            return self.release(out);
        }
        let due = (all.cells().saturating_sub(FEW_CELLS) / CELLS_PER_ROW).max(self.recipe.patience);
        if all.rows < due {
            self.extent = Some(all);
            return Ok(());
        }
        self.make_ledger(&all, out)?;
        self.release(out)
    }

    pub fn is_condensing(&self) -> bool {
        self.intake.is_some() && !self.has_given_up
    }

    /// Puts the waiting batches in another ledger, unless that saves nothing.
    fn make_ledger(&mut self, all: &Extent, out: &mut Out) -> Result<()> {
        // Keys that have outgrown one ledger are likely to go on growing.
        let margin = if self.intake.is_some() { 2 } else { 16 };
        self.drain(out)?;
        let mut latest = self.latest.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = latest.upgrade().filter(|ledger| ledger.shape.clone().admit(all));
        let is_new = known.is_none();
        let ledger = known.map_or_else(|| Ledger::new(&self.cx, &self.recipe, all.widened(margin)).map(Arc::new), Ok);
        let Ok(mut intake) = ledger.and_then(|ledger| Intake::new(&self.cx, ledger, &self.waiting[0].0)) else {
            return Ok(());
        };
        let mut others = vec![];
        for own @ (batch, extent) in &self.waiting {
            if intake.ledger.admits(extent) { intake.add(batch)? } else { others.push(own.clone()) }
        }
        if is_new {
            intake.flush();
            let is_futile = all.cells() > FEW_CELLS && intake.ledger.share_left() > HARDLY_FEWER;
            self.has_given_up = is_futile || !self.recipe.rely_on_unique();
        }
        if !self.has_given_up {
            *latest = Arc::downgrade(&intake.ledger);
            (self.intake, self.waiting) = (Some(intake), others);
        }
        Ok(())
    }

    /// Passes the waiting batches on as they are.
    fn release(&mut self, out: &mut Out) -> Result<()> {
        self.extent = None;
        self.lease.resize(0).map_err(to_datafusion)?;
        self.waiting.drain(..).try_for_each(|(batch, _)| out(Outcome::Plain(&batch)))
    }

    /// Leaves the ledger. The last partition to do so puts its rows out.
    fn drain(&mut self, out: &mut Out) -> Result<()> {
        let Some(ledger) = self.intake.take().map(Intake::finish) else { return Ok(()) };
        // No other partition may hold the ledger just to look at it.
        let latest = self.latest.0.lock().unwrap_or_else(PoisonError::into_inner);
        let ledger = Arc::into_inner(ledger);
        drop(latest);
        ledger.into_iter().flat_map(Ledger::into_batches).try_for_each(|batch| out(Outcome::Condensed(&batch?)))
    }

    pub fn finish(mut self, out: &mut Out) -> Result<()> {
        self.drain(out)?;
        self.release(out)
    }
}
