//! Reads the parts of a layout into memory, or to disk, dropping the rows that cannot join.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, Int32Array, RecordBatch, RecordBatchOptions};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, SpillFile};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt};

use super::compact::{Holdings, size_of_slice};
use super::dictionary::plain_type;
use super::integers::{self, Integers, is_integer};
use super::key_filter::KeyFilter;
use super::layout::{Layout, Share};
use super::sift::{self, sift};
use crate::engine::{Context, Lease};
use crate::query::{ColumnId, SourceId};

/// After key filters have let nearly a whole batch pass, they are not tried on this many more.
const REST: usize = 15;
/// A filter of this many keys is built in less time than it takes to hand the work to another thread.
const FEW_KEYS: usize = 1 << 16;

#[derive(Default)]
pub struct RawColumn {
    pub arrays: Vec<ArrayRef>,
    /// For a column of integers, the least and the greatest.
    pub range: Option<(i64, i64)>,
    pub leases: Vec<Lease>,
}

impl RawColumn {
    pub fn of(array: ArrayRef) -> Result<Self> {
        let range = if is_integer(plain_type(array.data_type())) { Integers::new(&array)?.range() } else { None };
        Ok(Self { arrays: vec![array], range, leases: vec![] })
    }

    /// A column of zeros that is NULL where this one is. It takes no memory of its own to speak of.
    pub fn presence(&self) -> Self {
        let zeros = ScalarBuffer::from(vec![0; self.arrays.iter().map(|array| array.len()).max().unwrap_or(0)]);
        let blank =
            |array: &ArrayRef| Arc::new(Int32Array::new(zeros.slice(0, array.len()), array.logical_nulls())) as _;
        Self { arrays: self.arrays.iter().map(blank).collect(), range: Some((0, 0)), leases: vec![] }
    }

    pub fn len(&self) -> usize {
        self.arrays.iter().map(|array| array.len()).sum()
    }

    pub fn append(&mut self, other: Self) {
        self.arrays.extend(other.arrays);
        self.range = self.range.into_iter().chain(other.range).reduce(integers::widest);
        self.leases.extend(other.leases);
    }
}

/// The rows of a part: some in memory, by column, and the others in files.
pub struct Loaded {
    pub schema: SchemaRef,
    pub columns: Vec<RawColumn>,
    /// The length of each batch in memory.
    pub batches: Vec<usize>,
    pub files: Vec<(SpillManager, Arc<dyn SpillFile>)>,
    pub rows: usize,
    pub bytes: usize,
}

impl Loaded {
    fn new(schema: SchemaRef) -> Self {
        let columns = schema.fields().iter().map(|_| RawColumn::default()).collect();
        Self { schema, columns, batches: vec![], files: vec![], rows: 0, bytes: 0 }
    }

    fn append(&mut self, other: Self) {
        self.columns.iter_mut().zip(other.columns).for_each(|(own, other)| own.append(other));
        self.batches.extend(other.batches);
        self.files.extend(other.files);
        (self.rows, self.bytes) = (self.rows + other.rows, self.bytes + other.bytes);
    }

    /// A column, if it holds integers and is all in memory.
    pub fn keys(&self, ColumnId(column): ColumnId) -> Option<&RawColumn> {
        (self.files.is_empty() && is_integer(self.schema.field(column).data_type())).then(|| &self.columns[column])
    }

    /// The rows once more.
    pub fn streams(&self) -> Result<Vec<SendableRecordBatchStream>> {
        let batches = self.batches.iter().enumerate().map(|(batch, &len)| {
            let arrays = self.columns.iter().map(|column| Arc::clone(&column.arrays[batch])).collect();
            let options = RecordBatchOptions::new().with_row_count(Some(len));
            Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?)
        });
        let batches = futures::stream::iter(batches.collect::<Vec<_>>());
        let kept = make_cooperative(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches)));
        let spilled = self.files.iter().map(|(manager, file)| manager.read_spill_as_stream(Arc::clone(file), None));
        std::iter::once(Ok(kept)).chain(spilled).collect()
    }
}

/// Where batches go that do not fit.
pub struct Overflow {
    pub new_manager: Box<dyn Fn(SchemaRef) -> SpillManager + Send + Sync>,
    /// The bytes that may still be kept in memory. The rest of the pool is for the passes over them.
    pub room: AtomicUsize,
}

/// Opens the partitions of a source, given the columns that its own columns are known to be restricted to.
pub type Open<'a> =
    dyn Fn(SourceId, &[(ColumnId, &RawColumn)]) -> Result<(SchemaRef, Vec<SendableRecordBatchStream>)> + Sync + 'a;

pub async fn load(
    cx: &Context,
    layout: &Layout,
    open: &Open<'_>,
    overflow: Option<Arc<Overflow>>,
) -> Result<Vec<Loaded>> {
    let mut loaded: Vec<Option<Loaded>> = layout.parts.iter().map(|_| None).collect();
    for wave in layout.waves() {
        let mut readers = JoinSet::new();
        let has_answers = layout.vital.iter().all(|&part| loaded[part].as_ref().is_none_or(|part| part.rows > 0));
        for part in wave {
            let links = layout.links.iter().filter(|link| link.waits && link.to.0 == part);
            let links = links.filter_map(|link| Some((link.to.1, loaded[link.from.0].as_ref()?.keys(link.from.1)?)));
            let keys: Vec<_> = links.collect();
            let mut filters = vec![];
            for &(column, keys) in &keys {
                let (cx, arrays, range) = (cx.clone(), keys.arrays.clone(), keys.range);
                let filter = move || Ok(KeyFilter::new(&cx, &arrays, range)?);
                filters.push((column, if keys.len() <= FEW_KEYS { filter() } else { blocking(filter).await }?));
            }
            let (schema, streams) = open(layout.parts[part].source, &keys)?;
            let (shares, overflow) = (layout.parts[part].shares.clone(), overflow.clone());
            let reader = Arc::new(Reader { cx: cx.clone(), filters, shares, overflow });
            for (partition, stream) in streams.into_iter().filter(|_| has_answers).enumerate() {
                let reader = Arc::clone(&reader);
                readers.spawn(async move { Ok::<_, DataFusionError>((part, partition, reader.read(stream).await?)) });
            }
            loaded[part] = Some(Loaded::new(schema));
        }
        let mut pieces = vec![];
        while let Some(outcome) = readers.join_next().await {
            match outcome.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error))).flatten() {
                Ok(piece) => pieces.push(piece),
                Err(error) => {
                    // The others' memory and files are gone by the time that the error is seen.
                    readers.shutdown().await;
                    return Err(error);
                }
            }
        }
        pieces.sort_by_key(|&(part, partition, _)| (part, partition));
        for (part, _, piece) in pieces {
            loaded[part].get_or_insert_with(|| Loaded::new(Arc::clone(&piece.schema))).append(piece);
        }
        if !layout.links.is_empty() && sift::is_promising(&loaded) {
            let (cx, links) = (cx.clone(), layout.links.clone());
            loaded = blocking(move || Ok(sift(&cx, &links, &mut loaded).map(|()| loaded)?)).await?;
        }
    }
    Ok(loaded.into_iter().flatten().collect())
}

/// Runs `work` where it does not hold up the runtime's other tasks.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let span = tracing::Span::current();
    let task = SpawnedTask::spawn_blocking(move || span.in_scope(work));
    task.join().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

struct Reader {
    cx: Context,
    filters: Vec<(ColumnId, KeyFilter)>,
    shares: Vec<(ColumnId, Share)>,
    overflow: Option<Arc<Overflow>>,
}

impl Reader {
    async fn read(&self, stream: SendableRecordBatchStream) -> Result<Loaded> {
        let mut loaded = Loaded::new(stream.schema());
        let mut leases: Vec<Lease> = loaded.columns.iter().map(|_| Lease::new(&self.cx)).collect();
        let mut holdings: Vec<Holdings> = leases.iter().map(|_| Holdings::default()).collect();
        let (mut file, mut resting) = (None, 0);
        let mut batches =
            stream.map(|batch| self.filter(batch?, &mut resting)).try_filter(|b| std::future::ready(b.num_rows() > 0));
        while let Some(batch) = batches.try_next().await? {
            let held = holdings.iter_mut().zip(batch.columns()).map(|(holdings, array)| match file {
                None => holdings.hold(array),
                Some(_) => Ok((Arc::clone(array), size_of_slice(array))),
            });
            let (arrays, sizes): (Vec<_>, Vec<usize>) = held.collect::<Result<_, _>>()?;
            let bytes = sizes.iter().sum();
            (loaded.rows, loaded.bytes) = (loaded.rows + batch.num_rows(), loaded.bytes + bytes);
            let has_room = |room: &AtomicUsize| {
                room.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes)).is_ok()
            };
            let mut lease =
                || leases.iter_mut().zip(&sizes).try_for_each(|(lease, size)| lease.resize(lease.bytes() + size));
            match &self.overflow {
                None => lease()?,
                Some(overflow) if file.is_none() && has_room(&overflow.room) && lease().is_ok() => {}
                Some(overflow) => {
                    let (_, file) = match &mut file {
                        Some(file) => file,
                        None => {
                            let manager = (overflow.new_manager)(batch.schema());
                            let new = manager.create_in_progress_file("SharpCountExec")?;
                            file.insert((manager, new))
                        }
                    };
                    file.append_batch(&batch)?;
                    continue;
                }
            }
            loaded.batches.push(batch.num_rows());
            for (column, array) in loaded.columns.iter_mut().zip(arrays) {
                column.append(RawColumn::of(array)?);
            }
        }
        loaded.columns.iter_mut().zip(leases).for_each(|(column, lease)| column.leases.push(lease));
        if let Some((manager, mut file)) = file {
            loaded.files.extend(file.finish()?.map(|file| (manager, file)));
        }
        Ok(loaded)
    }

    fn filter(&self, mut batch: RecordBatch, resting: &mut usize) -> Result<RecordBatch> {
        for (ColumnId(column), share) in &self.shares {
            batch = filter_record_batch(&batch, &BooleanArray::from(share.test(batch.column(*column))?))?;
        }
        if *resting > 0 || self.filters.is_empty() {
            *resting = resting.saturating_sub(1);
            return Ok(batch);
        }
        let before = batch.num_rows();
        for (ColumnId(column), filter) in &self.filters {
            let passes = filter.test(batch.column(*column))?;
            if passes.count_set_bits() * 10 <= passes.len() * 9 {
                batch = filter_record_batch(&batch, &BooleanArray::from(passes))?;
            }
        }
        *resting = if batch.num_rows() == before && before > 0 { REST } else { 0 };
        Ok(batch)
    }
}
