//! The pages of a column chunk. The `parquet` crate reads their headers, and is told that they are not compressed.

use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use datafusion::parquet::basic::{Compression, Type};
use datafusion::parquet::column::page::{Page, PageMetadata, PageReader};
use datafusion::parquet::errors::{ParquetError, Result};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::snappy::{decompress, decompressed_len};

pub fn has_own_pages(chunk: &ColumnChunkMetaData) -> bool {
    chunk.compression() == Compression::SNAPPY && chunk.column_type() == Type::INT64
}

pub fn pages(chunk: &ColumnChunkMetaData, bytes: Bytes, rows: usize, spares: &Spares) -> Result<Box<dyn PageReader>> {
    let compression = if has_own_pages(chunk) { Compression::UNCOMPRESSED } else { chunk.compression() };
    let alone = (chunk.clone().into_builder())
        .set_dictionary_page_offset(chunk.dictionary_page_offset().and(Some(0)))
        .set_data_page_offset(0)
        .set_compression(compression)
        .build()?;
    let stored = SerializedPageReader::new(Arc::new(bytes), &alone, rows, None)?;
    Ok(if has_own_pages(chunk) { Box::new(SnappyPages { stored, spares: spares.clone() }) } else { Box::new(stored) })
}

/// The memory of pages that have been read. A page can have megabytes, and clearing new ones takes a fifth of the time.
#[derive(Clone, Default)]
pub struct Spares(Arc<Mutex<Vec<Vec<u8>>>>);

/// Memory that goes back to the spares.
struct Lent(Vec<u8>, Spares);

impl Spares {
    /// At least `len` bytes, of any content.
    fn lend(&self, len: usize) -> Lent {
        let spare = self.0.lock().unwrap_or_else(PoisonError::into_inner).pop().filter(|own| own.len() >= len);
        Lent(spare.unwrap_or_else(|| vec![0; len + len / 16]), self.clone())
    }
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        self.1.0.lock().unwrap_or_else(PoisonError::into_inner).push(std::mem::take(&mut self.0));
    }
}

struct SnappyPages {
    stored: SerializedPageReader<Bytes>,
    spares: Spares,
}

impl SnappyPages {
    /// The first `plain` bytes of `page` are not compressed.
    fn decompressed(&self, page: &[u8], plain: usize) -> Result<Bytes> {
        let damaged = || ParquetError::General("a page is damaged".into());
        let (levels, values) = page.split_at_checked(plain).ok_or_else(damaged)?;
        let len = plain + decompressed_len(values).ok_or_else(damaged)?;
        let mut lent = self.spares.lend(len);
        let (own_levels, own_values) = lent.0[..len].split_at_mut(plain);
        own_levels.copy_from_slice(levels);
        decompress(values, own_values).map_err(|error| ParquetError::External(Box::new(error)))?;
        Ok(Bytes::from_owner(lent).slice(..len))
    }
}

impl PageReader for SnappyPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let mut page = self.stored.get_next_page()?;
        match &mut page {
            Some(Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) => *buf = self.decompressed(buf, 0)?,
            Some(Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, is_compressed: true, .. }) => {
                *buf = self.decompressed(buf, *def_levels_byte_len as usize + *rep_levels_byte_len as usize)?;
            }
            Some(Page::DataPageV2 { .. }) | None => {}
        }
        Ok(page)
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.stored.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.stored.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.stored.at_record_boundary()
    }
}

impl Iterator for SnappyPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
