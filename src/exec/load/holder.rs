//! Keeps the batches of a part: in memory while there is room, and from then on in a file.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SpillFile;
use datafusion::physical_plan::SpillManager;
use sharpcq_core::data::{Context, Lease};

use super::compact::{Holdings, size_of_slice};
use super::loaded::{Loaded, RawColumn};
use crate::exec::host::to_datafusion;

/// Where batches go that do not fit.
pub struct Overflow {
    pub new_manager: Box<dyn Fn(SchemaRef) -> SpillManager + Send + Sync>,
    /// The bytes that may still be kept in memory. The rest of the pool is for the passes over them.
    pub room: AtomicUsize,
}

impl Overflow {
    fn take_room(&self, bytes: usize) -> bool {
        self.room.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }

    fn new_file(&self, schema: SchemaRef) -> Result<(SpillManager, Writer)> {
        let manager = (self.new_manager)(schema);
        let mut file = manager.create_in_progress_file("SharpCountExec")?;
        let writer = move |batch: Option<&RecordBatch>| match batch {
            Some(batch) => file.append_batch(batch).map(|_| None),
            None => file.finish(),
        };
        Ok((manager, Box::new(writer)))
    }
}

/// Appends a batch, or without one gives the finished file. DataFusion does not export the type of an open spill file.
type Writer = Box<dyn FnMut(Option<&RecordBatch>) -> Result<Option<Arc<dyn SpillFile>>> + Send>;

pub struct Holder {
    loaded: Loaded,
    leases: Vec<Lease>,
    holdings: Vec<Holdings>,
    overflow: Option<Arc<Overflow>>,
    file: Option<(SpillManager, Writer)>,
}

impl Holder {
    pub fn new(cx: &Context, schema: SchemaRef, overflow: Option<Arc<Overflow>>) -> Self {
        let loaded = Loaded::new(schema);
        let (leases, holdings) = loaded.columns.iter().map(|_| (Lease::new(cx), Holdings::default())).unzip();
        Self { loaded, leases, holdings, overflow, file: None }
    }

    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        self.loaded.rows += batch.num_rows();
        if let Some((_, write)) = &mut self.file {
            self.loaded.bytes += batch.columns().iter().map(size_of_slice).sum::<usize>();
            return write(Some(batch)).map(drop);
        }

        let held = self.holdings.iter_mut().zip(batch.columns()).map(|(holdings, array)| holdings.hold(array));
        let (arrays, sizes): (Vec<_>, Vec<usize>) = held.collect::<Result<_, _>>()?;
        let bytes = sizes.iter().sum();
        self.loaded.bytes += bytes;
        let mut lease =
            || self.leases.iter_mut().zip(&sizes).try_for_each(|(lease, size)| lease.resize(lease.bytes() + size));
        match &self.overflow {
            None => lease().map_err(to_datafusion)?,
            Some(overflow) if overflow.take_room(bytes) && lease().is_ok() => {}
            Some(overflow) => {
                let (_, write) = self.file.insert(overflow.new_file(batch.schema())?);
                return write(Some(batch)).map(drop);
            }
        }
        self.loaded.batches.push(batch.num_rows());
        for (column, array) in self.loaded.columns.iter_mut().zip(arrays) {
            column.append(RawColumn::of(array)?);
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Loaded> {
        let Self { mut loaded, leases, file, .. } = self;
        loaded.columns.iter_mut().zip(leases).for_each(|(column, lease)| column.leases.push(lease));
        if let Some((manager, mut write)) = file {
            loaded.files.extend(write(None)?.map(|file| (manager, file)));
        }
        Ok(loaded)
    }
}
