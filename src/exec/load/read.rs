//! Reads the parts of a layout into memory, or to disk, dropping the rows that cannot join.

use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use sharpcq_core::data::Context;
use sharpcq_core::query::{ColumnId, SourceId};

use super::feed::Feed;
use super::holder::{Holder, Overflow};
use super::key_filter::KeyFilter;
use super::layout::{Layout, Link, Share};
use super::loaded::{Loaded, RawColumn};
use super::semi_join::{is_promising, semi_join};
use crate::exec::host::to_datafusion;

/// After key filters have let nearly a whole batch pass, they are not tried on this many more.
const REST: usize = 15;
/// A filter of this many keys is built in less time than it takes to hand the work to another thread.
const FEW_KEYS: usize = 1 << 16;

/// Opens the partitions of a source's input, given the columns that its own columns are known to be restricted to.
pub type Open<'a> =
    dyn Fn(SourceId, &[(ColumnId, &RawColumn)]) -> Result<(SchemaRef, Vec<SendableRecordBatchStream>)> + Sync + 'a;

/// Looks at the parts before the last one is read, and at the end. An error ends the loading.
pub type Review<'a> = dyn Fn(&[Option<Loaded>]) -> Result<()> + Sync + 'a;

pub async fn load(
    cx: &Context,
    layout: &Layout,
    feeds: &[Feed],
    (open, review): (&Open<'_>, &Review<'_>),
    overflow: Option<Arc<Overflow>>,
) -> Result<Vec<Loaded>> {
    let mut loaded: Vec<Option<Loaded>> = layout.parts.iter().map(|_| None).collect();
    for mut wave in layout.waves() {
        if layout.last.is_some_and(|last| wave == [last]) {
            review(&loaded)?;
        }
        let mut readers = JoinSet::new();
        let has_answers = layout.vital.iter().all(|&part| loaded[part].as_ref().is_none_or(|part| part.rows > 0));
        let feed = |part: usize| &feeds[layout.parts[part].source.0];
        wave.sort_by_key(|&part| feed(part).input);
        for parts in wave.chunk_by(|&a, &b| feed(a).input == feed(b).input) {
            let (mut own, mut input) = (vec![], None);
            for &part in parts {
                let links = layout.links.iter().filter(|link| link.waits && link.to.0 == part);
                let keys = |link: &Link| Some((link.to.1, loaded[link.from.0].as_ref()?.keys(link.from.1)?));
                let keys: Vec<_> = links.filter_map(keys).collect();
                let (shares, overflow) = (layout.parts[part].shares.clone(), overflow.clone());
                let filters = key_filters(cx, &keys).await?;
                own.push(Reader { cx: cx.clone(), part, feed: feed(part).clone(), filters, shares, overflow });
                if input.is_none() {
                    input = Some(open(layout.parts[part].source, &keys)?);
                }
            }
            let (Some((schema, streams)), own) = (input, Arc::new(own)) else { continue };
            for (partition, stream) in streams.into_iter().filter(|_| has_answers).enumerate() {
                let own = Arc::clone(&own);
                readers.spawn(async move { Ok::<_, DataFusionError>((partition, read(stream, &own).await?)) });
            }
            parts.iter().for_each(|&part| loaded[part] = Some(Loaded::new(feed(part).schema(Arc::clone(&schema)))));
        }
        let mut pieces = vec![];
        while let Some(outcome) = readers.join_next().await {
            match outcome.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error))).flatten() {
                Ok((partition, own)) => pieces.extend(own.into_iter().map(|(part, piece)| (part, partition, piece))),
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
        // The stock plan would gain nothing by the last semi-joins.
        if loaded.iter().all(Option::is_some) {
            review(&loaded)?;
        }
        if !layout.links.is_empty() && is_promising(&loaded) {
            let (cx, links) = (cx.clone(), layout.links.clone());
            loaded =
                blocking(move || semi_join(&cx, &links, &mut loaded).map(|()| loaded).map_err(to_datafusion)).await?;
        }
    }
    Ok(loaded.into_iter().flatten().collect())
}

async fn key_filters(cx: &Context, keys: &[(ColumnId, &RawColumn)]) -> Result<Vec<(ColumnId, KeyFilter)>> {
    let mut filters = vec![];
    for &(column, keys) in keys {
        let (cx, arrays, range) = (cx.clone(), keys.arrays.clone(), keys.range);
        let filter = move || KeyFilter::new(&cx, &arrays, range).map_err(to_datafusion);
        filters.push((column, if keys.len() <= FEW_KEYS { filter() } else { blocking(filter).await }?));
    }
    Ok(filters)
}

/// Runs `work` where it does not hold up the runtime's other tasks.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let span = tracing::Span::current();
    let task = SpawnedTask::spawn_blocking(move || span.in_scope(work));
    task.join().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

/// Takes one partition of an input to each of the parts that come of it.
async fn read(mut stream: SendableRecordBatchStream, parts: &[Reader]) -> Result<Vec<(usize, Loaded)>> {
    let schema = stream.schema();
    let holder = |own: &Reader| Holder::new(&own.cx, own.feed.schema(Arc::clone(&schema)), own.overflow.clone());
    let mut holders: Vec<(Holder, usize)> = parts.iter().map(|own| (holder(own), 0)).collect();
    while let Some(batch) = stream.try_next().await? {
        for (own, (holder, resting)) in parts.iter().zip(&mut holders) {
            holder.push(&own.filter(own.feed.rows(&batch)?, resting)?)?;
        }
    }
    parts.iter().zip(holders).map(|(own, (holder, _))| Ok((own.part, holder.finish()?))).collect()
}

struct Reader {
    cx: Context,
    part: usize,
    feed: Feed,
    filters: Vec<(ColumnId, KeyFilter)>,
    shares: Vec<(ColumnId, Share)>,
    overflow: Option<Arc<Overflow>>,
}

impl Reader {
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
