//! Reads the parts of a layout into memory, or to disk, a wave at a time.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Int32Type, Schema, SchemaRef};
use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use itertools::Itertools;
use sharpcq_core::data::Context;
use sharpcq_core::query::{ColumnId, SourceId};

use super::batch::with_columns;
use super::feed::Feed;
use super::holder::Holder;
use super::key_filter::KeyFilter;
use super::layout::{Layout, Link, Part};
use super::loaded::{Loaded, RawColumn};
use super::reader::{Reader, read};
use super::savings::{Saving, Savings};
use super::semi_join::{is_promising, semi_join};
use super::slab::Slab;
use super::spill::{Overflow, Spill};
use crate::exec::host::to_datafusion;

/// A filter of this many keys is built in less time than it takes to hand the work to another thread.
const FEW_KEYS: usize = 1 << 16;

/// The schema of an input, and its partitions.
pub type Opened = (SchemaRef, Vec<SendableRecordBatchStream>);

/// Opens the input of a part, given the columns that its own columns are known to be restricted to.
pub type Open<'a> = dyn Fn(&Part, &[(ColumnId, &RawColumn)]) -> Result<Opened> + Sync + 'a;

/// Looks at the parts between the waves, before the last one is read, and at the end. An error ends the loading.
#[async_trait]
pub trait Review: Sync {
    async fn review(&self, loaded: &[Option<Loaded>]) -> Result<()>;
}

pub struct Loader<'a> {
    pub cx: &'a Context,
    pub layout: &'a Layout,
    pub feeds: &'a [Feed],
    pub open: &'a Open<'a>,
    /// It is not asked once rows have been numbered or condensed.
    pub review: Option<&'a dyn Review>,
    pub savings: &'a Savings,
    /// With the column by which the files of each source are divided.
    pub overflow: Option<(Arc<Overflow>, BTreeMap<SourceId, ColumnId>)>,
}

impl Loader<'_> {
    pub async fn load(&self) -> Result<Vec<Loaded>> {
        let layout = self.layout;
        let mut loaded: Vec<Option<Loaded>> = layout.parts.iter().map(|_| None).collect();
        let mut is_numbering = false;
        for wave in layout.waves() {
            if loaded.iter().any(Option::is_some) || layout.last.is_some_and(|last| wave == [last]) {
                self.review(&loaded, is_numbering).await?;
            }
            let starts_numbering = |&part: &usize| {
                let saving = self.saving(part);
                saving.is_large && !saving.numbered.is_empty()
            };
            if !is_numbering && wave.iter().any(starts_numbering) {
                is_numbering = true;
                self.number(&mut loaded).await?;
            }
            self.read_wave(wave, is_numbering, &mut loaded).await?;
            // The stock plan would gain nothing by the last semi-joins.
            if loaded.iter().all(Option::is_some) {
                self.review(&loaded, is_numbering).await?;
            }
            if is_promising(&layout.links, &loaded) && !self.savings.has_tickets() {
                let (cx, links) = (self.cx.clone(), layout.links.clone());
                let reduce = move || semi_join(&cx, &links, &mut loaded).map(|()| loaded).map_err(to_datafusion);
                loaded = blocking(reduce).await?;
            }
        }
        let mut loaded = loaded.into_iter().flatten().collect_vec();
        self.redeem_tickets(&mut loaded).await?;
        Ok(loaded)
    }

    async fn review(&self, loaded: &[Option<Loaded>], is_numbering: bool) -> Result<()> {
        let is_intact = !is_numbering && loaded.iter().flatten().all(|part| part.recipe.is_none());
        match self.review {
            Some(review) if is_intact => review.review(loaded).await,
            _ => Ok(()),
        }
    }

    fn saving(&self, part: usize) -> Saving {
        self.savings.sources.get(&self.layout.parts[part].source).cloned().unwrap_or_default()
    }

    fn spill(&self, part: usize) -> Option<Arc<Spill>> {
        let (overflow, splits) = self.overflow.as_ref()?;
        Some(Arc::new(Spill::new(Arc::clone(overflow), splits.get(&self.layout.parts[part].source).copied())))
    }

    async fn read_wave(&self, mut wave: Vec<usize>, is_numbering: bool, loaded: &mut [Option<Loaded>]) -> Result<()> {
        let (layout, mut tasks, mut inputs) = (self.layout, JoinSet::new(), vec![]);
        let has_answers = layout.may_have_answers(|part| Some(loaded[part].as_ref()?.rows));
        let feed = |part: usize| &self.feeds[layout.parts[part].source.0];
        // The parts of a source that is read again differ in their shares, and so in the files that they need.
        let input = |part: usize| (feed(part).input, feed(part).selection.is_none().then_some(part));
        wave.sort_by_key(|&part| input(part));
        let groups = wave.chunk_by(|&a, &b| input(a) == input(b)).collect_vec();
        for parts in groups {
            let (schema, streams) = (self.open)(&layout.parts[parts[0]], &self.keys(parts[0], loaded))?;
            let mut readers = vec![];
            for &part in parts {
                let (mut saving, feed) = (self.saving(part), feed(part).clone());
                saving.numbered.retain(|_| is_numbering);
                let plain = numbered_schema(&feed.schema(Arc::clone(&schema)), &saving);
                let targets =
                    [Arc::clone(&plain), condensed_schema(&plain, &saving)].map(|own| (own, self.spill(part)));
                let (cx, shares) = (self.cx.clone(), layout.parts[part].shares.clone());
                let filters = key_filters(&cx, &self.keys(part, loaded)).await?;
                let (ledger, slab) = (Default::default(), Mutex::new(Slab::new(saving.rows)));
                readers.push(Reader { cx, part, feed, saving, ledger, slab, filters, shares, targets });
            }
            let (readers, input) = (Arc::new(readers), inputs.len());
            for (partition, stream) in streams.into_iter().filter(|_| has_answers).enumerate() {
                let readers = Arc::clone(&readers);
                tasks.spawn(async move { Ok(((input, partition), read(stream, &readers).await?)) });
            }
            inputs.push(readers);
        }

        let mut pieces = BTreeMap::new();
        while let Some(outcome) = tasks.join_next().await {
            match outcome.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error))).flatten() {
                Ok((partition, own)) => _ = pieces.insert(partition, own.into_iter()),
                Err(error) => {
                    // The others' memory and files are gone by the time that the error is seen.
                    tasks.shutdown().await;
                    return Err(error);
                }
            }
        }
        for (input, readers) in inputs.iter().enumerate() {
            for reader in readers.iter() {
                let own = pieces.range_mut((input, 0)..(input + 1, 0)).filter_map(|(_, own)| own.next()).collect();
                loaded[reader.part] = Some(self.assemble(reader, own).await?);
            }
        }
        Ok(())
    }

    /// The loaded columns that restrict those of `part`.
    fn keys<'l>(&self, part: usize, loaded: &'l [Option<Loaded>]) -> Vec<(ColumnId, &'l RawColumn)> {
        let links = self.layout.links.iter().filter(|link| link.waits && link.to.0 == part);
        let keys = |link: &Link| Some((link.to.1, loaded[link.from.0].as_ref()?.keys(link.from.1)?));
        links.filter(|_| !self.savings.has_tickets()).filter_map(keys).collect()
    }

    /// The part that the partitions have given `pieces` of. If any of its rows is condensed, all get that form.
    async fn assemble(&self, reader: &Reader, pieces: Vec<[Loaded; 2]>) -> Result<Loaded> {
        let mut both = reader.targets.clone().map(|(schema, _)| Loaded::new(schema));
        pieces.into_iter().for_each(|piece| both.iter_mut().zip(piece).for_each(|(all, own)| all.append(own)));
        for (all, (_, spill)) in both.iter_mut().zip(&reader.targets) {
            all.files = spill.as_ref().map_or(Ok(vec![]), |spill| spill.finish())?;
        }
        let [mut plain, mut condensed] = both;
        std::mem::take(&mut *reader.slab.lock().unwrap_or_else(PoisonError::into_inner)).give_back(&mut plain);
        let Some(recipe) = reader.saving.recipe.clone().filter(|_| condensed.rows > 0) else { return Ok(plain) };
        let schema = Arc::clone(&condensed.schema);
        condensed.append(self.rewrite(reader.part, plain, schema, |batch| recipe.as_condensed(&batch)).await?);
        Ok(Loaded { recipe: Some(recipe), ..condensed })
    }

    /// Numbers the text of the parts that were loaded before it was known to be needed.
    async fn number(&self, loaded: &mut [Option<Loaded>]) -> Result<()> {
        for (part, slot) in loaded.iter_mut().enumerate() {
            let saving = self.saving(part);
            if let Some(rows) = slot.take_if(|_| !saving.numbered.is_empty()) {
                let schema = numbered_schema(&rows.schema, &saving);
                *slot = Some(self.rewrite(part, rows, schema, |batch| saving.number(batch, |_| true)).await?);
            }
        }
        Ok(())
    }

    /// Ends all numbering, and leaves a number in place of each ticket.
    async fn redeem_tickets(&self, loaded: &mut [Loaded]) -> Result<()> {
        for (numbering, members) in &self.savings.numberings {
            let values = numbering.close()?.map(Arc::new);
            members.iter().for_each(|(source, column)| loaded[source.0].columns[column.0].numbered.clone_from(&values));
        }
        for (numbering, members) in &self.savings.numberings {
            if !numbering.has_tickets() {
                continue;
            }
            let numbers = numbering.redeem().await?;
            let redeem = |array: &ArrayRef| -> ArrayRef {
                let number = |own: i32| numbers.get(!own as u32 as usize).copied().unwrap_or(own);
                Arc::new(array.as_primitive::<Int32Type>().unary::<_, Int32Type>(number))
            };
            for (SourceId(part), columns) in members.iter().copied().into_group_map() {
                let schema = Arc::clone(&loaded[part].schema);
                let rows = std::mem::replace(&mut loaded[part], Loaded::new(Arc::clone(&schema)));
                let change = |batch: RecordBatch| {
                    with_columns(&batch, columns.iter().map(|&own| (own, redeem(batch.column(own.0)))).collect())
                };
                loaded[part] = self.rewrite(part, rows, schema, change).await?;
            }
        }
        Ok(())
    }

    async fn rewrite(
        &self,
        part: usize,
        rows: Loaded,
        schema: SchemaRef,
        change: impl Fn(RecordBatch) -> Result<RecordBatch>,
    ) -> Result<Loaded> {
        let spill = self.spill(part);
        let mut holder = Holder::new(self.cx, schema, spill.clone());
        for mut stream in rows.streams(&[], 1) {
            while let Some(batch) = stream.try_next().await? {
                holder.push(&change(batch)?)?;
            }
        }
        let mut changed = holder.finish()?;
        changed.files = spill.map_or(Ok(vec![]), |spill| spill.finish())?;
        changed.inherit(&rows);
        Ok(changed)
    }
}

fn numbered_schema(schema: &SchemaRef, saving: &Saving) -> SchemaRef {
    let mut fields = schema.fields().to_vec();
    saving.numbered.iter().for_each(|(own, _)| fields[own.0] = Arc::new(Field::new("number", DataType::Int32, true)));
    if saving.numbered.is_empty() { Arc::clone(schema) } else { Arc::new(Schema::new(fields)) }
}

fn condensed_schema(schema: &SchemaRef, saving: &Saving) -> SchemaRef {
    let Some(recipe) = &saving.recipe else { return Arc::clone(schema) };
    let count = Arc::new(Field::new("count", DataType::UInt32, false));
    let sums = recipe.sums().map(|(column, _)| Arc::clone(&schema.fields()[column]));
    Arc::new(Schema::new(schema.fields().iter().cloned().chain([count]).chain(sums).collect_vec()))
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
