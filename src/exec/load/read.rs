//! Reads the parts of a layout into memory, or to disk, dropping the rows that cannot join.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::SpillManager;
use futures::{StreamExt, TryStreamExt};
use sharpcq_core::data::{Context, Lease};
use sharpcq_core::query::{ColumnId, SourceId};

use super::compact::{Holdings, size_of_slice};
use super::key_filter::KeyFilter;
use super::layout::{Layout, Share};
use super::loaded::{Loaded, RawColumn};
use super::semi_join::{is_promising, semi_join};
use crate::exec::host::to_datafusion;

/// After key filters have let nearly a whole batch pass, they are not tried on this many more.
const REST: usize = 15;
/// A filter of this many keys is built in less time than it takes to hand the work to another thread.
const FEW_KEYS: usize = 1 << 16;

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
                let filter = move || KeyFilter::new(&cx, &arrays, range).map_err(to_datafusion);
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
        if !layout.links.is_empty() && is_promising(&loaded) {
            let (cx, links) = (cx.clone(), layout.links.clone());
            loaded =
                blocking(move || semi_join(&cx, &links, &mut loaded).map(|()| loaded).map_err(to_datafusion)).await?;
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
                None => lease().map_err(to_datafusion)?,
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
            batch = filter_record_batch(
                &batch,
                &BooleanArray::from(share.test(batch.column(*column)).map_err(to_datafusion)?),
            )?;
        }
        if *resting > 0 || self.filters.is_empty() {
            *resting = resting.saturating_sub(1);
            return Ok(batch);
        }
        let before = batch.num_rows();
        for (ColumnId(column), filter) in &self.filters {
            let passes = filter.test(batch.column(*column)).map_err(to_datafusion)?;
            if passes.count_set_bits() * 10 <= passes.len() * 9 {
                batch = filter_record_batch(&batch, &BooleanArray::from(passes))?;
            }
        }
        *resting = if batch.num_rows() == before && before > 0 { REST } else { 0 };
        Ok(batch)
    }
}
