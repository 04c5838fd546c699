//! Rows that do not fit in memory. They are written once, divided by the hash of a column, so that a pass over a share
//! of its values reads no others.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, SpillFile};
use datafusion::physical_plan::SpillManager;
use sharpcq_core::query::ColumnId;

use super::share::{Share, remainders};

/// The most files that the rows of an input are divided among, for each schema.
const MAX_WAYS: u64 = 64;
/// Rows are written in lots of this part of the memory limit, up to a size that stays in cache.
const LOT_PART: usize = 128;
const MAX_LOT: usize = 4 << 20;
/// A lot is divided only into batches of about this many bytes or more.
const LEAST_BATCH: usize = 4 << 10;

/// Where batches go that do not fit.
pub struct Overflow {
    new_manager: Box<dyn Fn(SchemaRef) -> SpillManager + Send + Sync>,
    pub limit: usize,
    /// The bytes that may still be kept in memory. The rest of the pool is for the passes over them.
    room: AtomicUsize,
}

impl Overflow {
    pub fn new(limit: usize, new_manager: impl Fn(SchemaRef) -> SpillManager + Send + Sync + 'static) -> Self {
        Self { new_manager: Box::new(new_manager), limit, room: AtomicUsize::new(limit / 8) }
    }

    pub fn take_room(&self, bytes: usize) -> bool {
        self.room.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }

    pub fn lot(&self) -> usize {
        (self.limit / LOT_PART).min(MAX_LOT)
    }
}

#[derive(Clone)]
pub struct Spilled {
    manager: SpillManager,
    file: Arc<dyn SpillFile>,
    /// What holds of all its rows.
    share: Option<(ColumnId, Share)>,
}

impl Spilled {
    pub fn read(&self) -> Result<SendableRecordBatchStream> {
        self.manager.read_spill_as_stream(Arc::clone(&self.file), None)
    }

    /// Whether it may have rows that are in all `shares`.
    pub fn meets(&self, shares: &[(ColumnId, Share)]) -> bool {
        self.share.is_none_or(|(column, own)| shares.iter().all(|other| other.0 != column || other.1.meets(own)))
    }
}

/// Appends a batch, or without one gives the finished file. DataFusion does not export the type of an open spill file.
type Writer = Box<dyn FnMut(Option<&RecordBatch>) -> Result<Option<Arc<dyn SpillFile>>> + Send>;

/// The files of one input. All its partitions write to them.
pub struct Spill {
    pub overflow: Arc<Overflow>,
    split: Option<ColumnId>,
    /// For each way, a file for each schema, since integers are as narrow as their batch allows.
    ways: Vec<Mutex<Vec<(SpillManager, Writer)>>>,
}

impl Spill {
    pub fn new(overflow: Arc<Overflow>, split: Option<ColumnId>) -> Self {
        let ways = split.map_or(1, |_| MAX_WAYS.min(1 << (overflow.lot() / LEAST_BATCH).max(1).ilog2()));
        Self { overflow, split: split.filter(|_| ways > 1), ways: (0..ways).map(|_| Mutex::default()).collect() }
    }

    pub fn write(&self, batches: &[RecordBatch]) -> Result<()> {
        let Some(column) = self.split else { return batches.iter().try_for_each(|batch| self.append(0, batch)) };
        // The dictionaries of several batches may have more values than their keys can number.
        let is_dictionary = |field: &&Field| matches!(field.data_type(), DataType::Dictionary(..));
        let may_join = |schema: &SchemaRef| !schema.flattened_fields().iter().any(is_dictionary);
        for alike in batches.chunk_by(|a, b| a.schema_ref() == b.schema_ref() && may_join(a.schema_ref())) {
            let all = concat_batches(alike[0].schema_ref(), alike)?;
            let mut rows =
                self.ways.iter().map(|_| Vec::with_capacity(2 * all.num_rows() / self.ways.len())).collect::<Vec<_>>();
            let ways = remainders(all.column(column.0), self.ways.len() as u64)?;
            ways.into_iter().zip(0..).for_each(|(way, row)| rows[way as usize].push(row));
            for (way, rows) in rows.into_iter().enumerate() {
                self.append(way, &take_record_batch(&all, &UInt32Array::from(rows))?)?;
            }
        }
        Ok(())
    }

    fn append(&self, way: usize, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let mut files = self.ways[way].lock().unwrap_or_else(PoisonError::into_inner);
        let position = files.iter().position(|own| own.0.schema() == batch.schema_ref()).unwrap_or(files.len());
        if position == files.len() {
            let manager = (self.overflow.new_manager)(batch.schema());
            let mut file = manager.create_in_progress_file("SharpCountExec")?;
            let writer = move |batch: Option<&RecordBatch>| match batch {
                Some(batch) => file.append_batch(batch).map(|_| None),
                None => file.finish(),
            };
            files.push((manager, Box::new(writer)));
        }
        files[position].1(Some(batch)).map(drop)
    }

    pub fn finish(&self) -> Result<Vec<Spilled>> {
        let (mut all, modulus) = (vec![], self.ways.len() as u64);
        for (files, remainder) in self.ways.iter().zip(0..) {
            let share = self.split.map(|column| (column, Share { modulus, remainder }));
            for (manager, mut write) in files.lock().unwrap_or_else(PoisonError::into_inner).drain(..) {
                all.extend(write(None)?.map(|file| Spilled { manager, file, share }));
            }
        }
        Ok(all)
    }
}
