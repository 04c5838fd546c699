//! Fetches some columns of a file, a row group at a time. The `parquet` crate decodes those that are not [plain](super::plain).

use std::iter::once;
use std::sync::Arc;
use std::vec::IntoIter;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use datafusion::parquet::column::page::{PageIterator, PageReader};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use itertools::Itertools;

use super::pages::pages;
use super::plain::{PlainColumn, is_plain};

/// Gives the reader back, with a row group and the bytes of its leaves.
type Fetch = BoxFuture<'static, Result<(Box<dyn AsyncFileReader>, usize, Vec<Bytes>), ParquetError>>;

pub struct FileColumns {
    pub metadata: Arc<ParquetMetaData>,
    /// That of the file, in the types that are wanted.
    pub stored: SchemaRef,
    /// The leaf of the file for each column of `schema`.
    pub leaves: Vec<usize>,
    pub schema: SchemaRef,
    pub batch_size: usize,
}

impl FileColumns {
    /// While one of `groups` is decoded, the next is fetched.
    pub fn read(self, reader: Box<dyn AsyncFileReader>, groups: Vec<usize>) -> BoxStream<'static, Result<RecordBatch>> {
        let mut groups = groups.into_iter();
        let first = groups.next().map(|group| self.fetch(reader, group));
        let next = async |(file, mut groups, fetch): (Self, IntoIter<usize>, Option<Fetch>)| -> Result<_> {
            let Some(fetch) = fetch else { return Ok(None) };
            let (reader, group, bytes) = fetch.await?;
            let fetch = groups.next().map(|group| file.fetch(reader, group));
            Ok(Some((stream::iter(file.batches(group, bytes)?), (file, groups, fetch))))
        };
        stream::try_unfold((self, groups, first), next).try_flatten().boxed()
    }

    fn stored_leaves(&self) -> impl Iterator<Item = usize> {
        self.leaves.iter().copied().sorted().dedup()
    }

    fn fetch(&self, mut reader: Box<dyn AsyncFileReader>, group: usize) -> Fetch {
        let ranges = self.stored_leaves().map(|leaf| self.metadata.row_group(group).column(leaf).byte_range());
        let ranges = ranges.map(|(at, len)| at..at + len).collect();
        let mut fetch = async move { reader.get_byte_ranges(ranges).await.map(|bytes| (reader, group, bytes)) }.boxed();
        // One poll hands the reading of a local file to another thread.
        (&mut fetch).now_or_never().map_or(fetch, |done| ready(done).boxed())
    }

    fn batches(&self, group: usize, bytes: Vec<Bytes>) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let (metadata, group) = (&*self.metadata, self.metadata.row_group(group));
        let rows = group.num_rows() as usize;
        let (described, mut plain, mut chunks) = (metadata.file_metadata().schema_descr(), vec![], vec![]);
        for (leaf, bytes) in self.stored_leaves().zip(bytes) {
            let (chunk, data_type) =
                (group.column(leaf), self.stored.field(described.get_column_root_idx(leaf)).data_type());
            match is_plain(chunk, data_type) {
                true => plain.push((leaf, PlainColumn::new(chunk, bytes, rows, data_type.clone())?)),
                false => chunks.push((leaf, bytes)),
            }
        }
        let leaves = chunks.iter().map(|own| own.0).chain(plain.iter().map(|own| own.0)).collect_vec();
        let mask = ProjectionMask::leaves(described, leaves[..chunks.len()].iter().copied());
        let levels = parquet_to_arrow_field_levels(described, mask, Some(self.stored.fields()))?;
        let (fetched, batch_size) = (Fetched { metadata, group, chunks }, self.batch_size);
        let others = ParquetRecordBatchReader::try_new_with_row_groups(&levels, &fetched, batch_size, None)?;

        let order = self.leaves.iter().filter_map(|leaf| leaves.iter().position(|own| own == leaf)).collect_vec();
        let schema = Arc::clone(&self.schema);
        Ok(others.map(move |batch| {
            let (_, mut columns, rows) = batch?.into_parts();
            for (_, column) in &mut plain {
                columns.push(column.next(rows)?);
            }
            Ok(RecordBatch::try_new(Arc::clone(&schema), order.iter().map(|&own| Arc::clone(&columns[own])).collect())?)
        }))
    }
}

/// A row group, with the bytes of some of its leaves.
struct Fetched<'a> {
    metadata: &'a ParquetMetaData,
    group: &'a RowGroupMetaData,
    chunks: Vec<(usize, Bytes)>,
}

impl RowGroups for Fetched<'_> {
    fn num_rows(&self) -> usize {
        self.group.num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>, ParquetError> {
        let chunk = self.chunks.iter().find(|own| own.0 == leaf);
        let (_, bytes) = chunk.ok_or_else(|| ParquetError::General(format!("column {leaf} was not fetched")))?;
        Ok(Box::new(OneChunk(Some(pages(self.group.column(leaf), bytes.clone(), self.num_rows())?))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(once(self.group))
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.metadata
    }
}

struct OneChunk(Option<Box<dyn PageReader>>);

impl Iterator for OneChunk {
    type Item = Result<Box<dyn PageReader>, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for OneChunk {}
