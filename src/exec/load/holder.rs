//! Keeps the batches of a part: in memory while there is room, and from then on in files.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use sharpcq_core::data::{Context, Lease};

use super::compact::{Holdings, size_of_slice};
use super::loaded::{Loaded, RawColumn};
use super::slab::Slab;
use super::spill::Spill;
use crate::exec::host::to_datafusion;

/// A partition goes to the slab once it has had this many batches, and then tries after each lot.
const BEFORE_SLAB: usize = 512;
const SLAB_LOT: usize = 32;

pub struct Holder {
    loaded: Loaded,
    leases: Vec<Lease>,
    holdings: Vec<Holdings>,
    spill: Option<Arc<Spill>>,
    /// Once there is no room: the batches that are yet to be written, and their bytes.
    lot: Option<(Vec<RecordBatch>, usize)>,
    /// The batches that it must hold to try the slab.
    due: usize,
}

impl Holder {
    pub fn new(cx: &Context, schema: SchemaRef, spill: Option<Arc<Spill>>) -> Self {
        let loaded = Loaded::new(schema);
        let (leases, holdings) = loaded.columns.iter().map(|_| (Lease::new(cx), Holdings::default())).unzip();
        Self { loaded, leases, holdings, spill, lot: None, due: BEFORE_SLAB }
    }

    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        self.loaded.rows += batch.num_rows();
        for (column, array) in self.loaded.columns.iter_mut().zip(batch.columns()) {
            column.has_null |= array.logical_null_count() > 0;
        }
        if self.lot.is_some() {
            return self.write(batch);
        }

        let held = self.holdings.iter_mut().zip(batch.columns()).map(|(holdings, array)| holdings.hold(array));
        let (arrays, sizes): (Vec<_>, Vec<usize>) = held.collect::<Result<_, _>>()?;
        let bytes = sizes.iter().sum();
        let mut lease =
            || self.leases.iter_mut().zip(&sizes).try_for_each(|(lease, size)| lease.resize(lease.bytes() + size));
        match &self.spill {
            None => lease().map_err(to_datafusion)?,
            Some(spill) if spill.overflow.take_room(bytes) && lease().is_ok() => {}
            Some(_) => return self.move_out().and_then(|()| self.write(batch)),
        }
        self.loaded.bytes += bytes;
        self.loaded.batches.push(batch.num_rows());
        for (column, array) in self.loaded.columns.iter_mut().zip(arrays) {
            column.append(RawColumn::of(array)?);
        }
        Ok(())
    }

    /// Moves the batches so far to `slab` if it is time, and no other partition is there.
    pub fn offer(&mut self, slab: &Mutex<Slab>) {
        if self.loaded.batches.len() < self.due || self.spill.is_some() {
            return;
        }
        if !Slab::suits(&self.loaded) {
            self.due = usize::MAX;
        } else if let Ok(mut slab) = slab.try_lock() {
            slab.take(&mut self.loaded);
            self.due = SLAB_LOT;
        } else {
            self.due += SLAB_LOT;
        }
    }

    /// Writes the rows in memory too. A pass would have to make room for them and for its own.
    fn move_out(&mut self) -> Result<()> {
        let held = self.loaded.take_batches()?;
        held.iter().try_for_each(|batch| self.write(batch))?;
        self.leases.iter_mut().try_for_each(|lease| lease.resize(0)).map_err(to_datafusion)
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let (batches, bytes) = self.lot.get_or_insert_default();
        self.loaded.bytes += batch.columns().iter().map(size_of_slice).sum::<usize>();
        *bytes += batch.get_array_memory_size();
        batches.push(batch.clone());
        if self.spill.as_ref().is_some_and(|spill| *bytes >= spill.overflow.lot()) { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let lot = self.spill.as_ref().zip(self.lot.as_mut().map(std::mem::take));
        lot.map_or(Ok(()), |(spill, (batches, _))| spill.write(&batches))
    }

    /// The rows, but for the files, which are shared with the other partitions.
    pub fn finish(mut self) -> Result<Loaded> {
        self.flush()?;
        let Self { mut loaded, leases, .. } = self;
        loaded.columns.iter_mut().zip(leases).for_each(|(column, lease)| column.leases.push(lease));
        Ok(loaded)
    }
}
