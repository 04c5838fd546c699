//! The pages of a column chunk. The `parquet` crate reads their headers, and is told that they are not compressed.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::parquet::basic::{Compression, Type};
use datafusion::parquet::column::page::{Page, PageMetadata, PageReader};
use datafusion::parquet::errors::Result;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::snappy::{damaged, decompress};

pub fn has_own_pages(chunk: &ColumnChunkMetaData) -> bool {
    chunk.compression() == Compression::SNAPPY && chunk.column_type() == Type::INT64
}

pub fn pages(chunk: &ColumnChunkMetaData, bytes: Bytes, rows: usize) -> Result<Box<dyn PageReader>> {
    let stored = stored_pages(chunk, bytes, rows)?;
    Ok(if has_own_pages(chunk) { Box::new(SnappyPages(stored)) } else { Box::new(stored) })
}

/// Our own pages are left compressed.
pub fn stored_pages(chunk: &ColumnChunkMetaData, bytes: Bytes, rows: usize) -> Result<SerializedPageReader<Bytes>> {
    let compression = if has_own_pages(chunk) { Compression::UNCOMPRESSED } else { chunk.compression() };
    let alone = (chunk.clone().into_builder())
        .set_dictionary_page_offset(chunk.dictionary_page_offset().and(Some(0)))
        .set_data_page_offset(0)
        .set_compression(compression)
        .build()?;
    SerializedPageReader::new(Arc::new(bytes), &alone, rows, None)
}

struct SnappyPages(SerializedPageReader<Bytes>);

/// The first `plain` bytes of `page` are not compressed.
fn decompressed(page: &[u8], plain: usize) -> Result<Bytes> {
    let (levels, values) = page.split_at_checked(plain).ok_or_else(damaged)?;
    Ok(decompress(levels, values)?.into())
}

impl PageReader for SnappyPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let mut page = self.0.get_next_page()?;
        match &mut page {
            Some(Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) => *buf = decompressed(buf, 0)?,
            Some(Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, is_compressed: true, .. }) => {
                *buf = decompressed(buf, *def_levels_byte_len as usize + *rep_levels_byte_len as usize)?;
            }
            Some(Page::DataPageV2 { .. }) | None => {}
        }
        Ok(page)
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.0.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.0.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.0.at_record_boundary()
    }
}

impl Iterator for SnappyPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
