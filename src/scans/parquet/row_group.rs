//! Fetches some columns of a file, a row group at a time, and has the `parquet` crate turn their pages into batches.

use std::iter::once;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::parquet::arrow::FieldLevels;
use datafusion::parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::column::page::{PageIterator, PageReader};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::pages::{Spares, pages};

pub struct FileColumns {
    pub reader: Box<dyn AsyncFileReader>,
    pub metadata: Arc<ParquetMetaData>,
    pub leaves: Vec<usize>,
    pub levels: FieldLevels,
    /// Which of the `leaves` each column of `schema` is.
    pub order: Vec<usize>,
    pub schema: SchemaRef,
    pub batch_size: usize,
}

impl FileColumns {
    pub fn read(self, groups: Vec<usize>) -> BoxStream<'static, Result<RecordBatch>> {
        let next = async |(mut file, mut groups, spares): (Self, std::vec::IntoIter<usize>, Spares)| -> Result<_> {
            let Some(group) = groups.next() else { return Ok(None) };
            Ok(Some((stream::iter(file.batches(group, &spares).await?), (file, groups, spares))))
        };
        stream::try_unfold((self, groups.into_iter(), Spares::default()), next).try_flatten().boxed()
    }

    async fn batches(
        &mut self,
        group: usize,
        spares: &Spares,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let (metadata, group) = (&*self.metadata, self.metadata.row_group(group));
        let ranges = self.leaves.iter().map(|&leaf| group.column(leaf).byte_range()).map(|(at, len)| at..at + len);
        let chunks = self.leaves.iter().copied().zip(self.reader.get_byte_ranges(ranges.collect()).await?).collect();
        let fetched = Fetched { metadata, group, chunks, spares };
        let batches = ParquetRecordBatchReader::try_new_with_row_groups(&self.levels, &fetched, self.batch_size, None)?;
        let (schema, order) = (Arc::clone(&self.schema), self.order.clone());
        Ok(batches.map(move |batch| {
            let batch = batch?;
            let columns = order.iter().map(|&column| Arc::clone(batch.column(column)));
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns.collect())?)
        }))
    }
}

/// A row group, with the bytes of some of its leaves.
struct Fetched<'a> {
    metadata: &'a ParquetMetaData,
    group: &'a RowGroupMetaData,
    chunks: Vec<(usize, Bytes)>,
    spares: &'a Spares,
}

impl RowGroups for Fetched<'_> {
    fn num_rows(&self) -> usize {
        self.group.num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>, ParquetError> {
        let chunk = self.chunks.iter().find(|own| own.0 == leaf);
        let (_, bytes) = chunk.ok_or_else(|| ParquetError::General(format!("column {leaf} was not fetched")))?;
        Ok(Box::new(OneChunk(Some(pages(self.group.column(leaf), bytes.clone(), self.num_rows(), self.spares)?))))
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
