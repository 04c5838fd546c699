//! Decides who reads a file.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{
    DefaultParquetFileReaderFactory, ParquetAccessPlan, RowGroupAccessPlanFilter, apply_file_schema_type_coercions,
};
use datafusion::datasource::physical_plan::{
    FileOpenFuture, FileOpener, FileScanConfig, FileSource, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::object_store::ObjectStore;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::parquet_column;
use datafusion::parquet::file::metadata::PageIndexPolicy;
use datafusion::parquet::schema::types::SchemaDescriptor;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion_datasource::morsel::{MorselPlanner, Morselizer};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;

use super::pages::has_own_pages;
use super::row_group::FileColumns;

/// A file is worth a second look at its footer if it has this many bytes for each row of a batch.
const LARGE: usize = 256;
/// If pruning leaves this share of the rows, we read them all in less time than DataFusion reads those.
const NEARLY_ALL: f64 = 0.9;

type Batches = BoxStream<'static, Result<RecordBatch>>;

pub fn is_large(file: &PartitionedFile, batch_size: usize) -> bool {
    file.object_meta.size >= (LARGE * batch_size.saturating_sub(1)) as u64
}

#[derive(Clone)]
pub struct Opener {
    source: ParquetSource,
    columns: Vec<usize>,
    schema: SchemaRef,
    batch_size: usize,
    partition: usize,
    readers: Arc<dyn ParquetFileReaderFactory>,
    stock: Arc<dyn Morselizer>,
    /// DataFusion's reader without any column: it prunes, and says how many rows are left. `None` without a predicate.
    probe: Option<Arc<dyn Morselizer>>,
}

impl Opener {
    pub fn new(
        source: &ParquetSource,
        columns: &[usize],
        batch_size: usize,
        (store, config, partition): (Arc<dyn ObjectStore>, &FileScanConfig, usize),
    ) -> Result<Self> {
        let reader = |source: &dyn FileSource, batch_size| {
            source.with_batch_size(batch_size).create_morselizer(Arc::clone(&store), config, partition).map(Arc::from)
        };
        let probe = source.filter().map(|_| source.try_pushdown_projection(&ProjectionExprs::new([]))).transpose()?;
        let readers = source.parquet_file_reader_factory().cloned();
        Ok(Self {
            source: source.clone(),
            columns: columns.to_vec(),
            schema: config.projected_schema()?,
            batch_size,
            partition,
            readers: readers.unwrap_or_else(|| Arc::new(DefaultParquetFileReaderFactory::new(Arc::clone(&store)))),
            stock: reader(source, batch_size)?,
            probe: probe.flatten().map(|own| reader(own.as_ref(), i32::MAX as usize)).transpose()?,
        })
    }

    /// All rows of `file`, whatever the predicate, unless it is left to DataFusion.
    async fn read(&self, file: &PartitionedFile) -> Result<Option<Batches>> {
        if !is_large(file, self.batch_size) || !file.extensions.is_empty() || file.arrow_schema.is_some() {
            return Ok(None);
        }
        let (hint, metrics) = (file.metadata_size_hint, self.source.metrics());
        let mut reader: Box<dyn AsyncFileReader> =
            self.readers.create_reader(self.partition, file.clone(), hint, metrics)?;
        let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Skip);
        let footer = ArrowReaderMetadata::load_async(&mut reader, options).await?;
        let (metadata, table) = (Arc::clone(footer.metadata()), self.source.table_schema().file_schema());
        let stored =
            apply_file_schema_type_coercions(table, footer.schema()).map_or(Arc::clone(footer.schema()), Arc::new);
        let Some(leaves) = self.leaves(footer.parquet_schema(), &stored) else { return Ok(None) };

        let mut groups = RowGroupAccessPlanFilter::new(ParquetAccessPlan::new_all(metadata.num_row_groups()));
        file.range.iter().for_each(|range| groups.prune_by_range(metadata.row_groups(), range));
        let groups = groups.row_group_indexes().collect_vec();
        let gains = |&group: &usize| leaves.iter().any(|&leaf| has_own_pages(metadata.row_group(group).column(leaf)));
        let rows: i64 = groups.iter().map(|&group| metadata.row_group(group).num_rows()).sum();
        if !groups.iter().any(gains) || self.left_by_pruning(file).await? < NEARLY_ALL * rows as f64 {
            return Ok(None);
        }
        let (schema, batch_size) = (Arc::clone(&self.schema), self.batch_size);
        Ok(Some(FileColumns { metadata, stored, leaves, schema, batch_size }.read(reader, groups)))
    }

    /// The leaf of a file for each column that is put out, if all are flat and have the type that the table says.
    fn leaves(&self, described: &SchemaDescriptor, stored: &Schema) -> Option<Vec<usize>> {
        let leaf = |&column: &usize| {
            let field = self.source.table_schema().file_schema().field(column);
            let (leaf, own) = parquet_column(described, stored, field.name())?;
            (own.data_type() == field.data_type()).then_some(leaf)
        };
        self.columns.iter().map(leaf).collect()
    }

    async fn left_by_pruning(&self, file: &PartitionedFile) -> Result<f64> {
        let Some(probe) = &self.probe else { return Ok(f64::INFINITY) };
        let batches = batches(probe.plan_file(file.clone())?).await?;
        batches.try_fold(0.0, async |rows, batch| Ok(rows + batch.num_rows() as f64)).await
    }
}

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let opener = self.clone();
        Ok(Box::pin(async move {
            // Whatever is wrong with the file is for DataFusion to say.
            match opener.read(&file).await {
                Ok(Some(rows)) => Ok(rows),
                Ok(None) | Err(_) => batches(opener.stock.plan_file(file)?).await,
            }
        }))
    }
}

/// What DataFusion's reader gives of a file.
async fn batches(planner: Box<dyn MorselPlanner>) -> Result<Batches> {
    let (mut planners, mut morsels) = (vec![planner], vec![]);
    while let Some(planner) = planners.pop() {
        let Some(mut plan) = planner.plan()? else { continue };
        morsels.extend(plan.take_morsels());
        planners.extend(plan.take_ready_planners());
        if let Some(pending) = plan.take_pending_planner() {
            planners.push(pending.await?);
        }
    }
    Ok(stream::iter(morsels).flat_map(|morsel| morsel.into_stream()).boxed())
}
