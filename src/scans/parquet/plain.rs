//! A column chunk of 64-bit integers with no NULL and no dictionary. Its pages decompress to the very bytes of its arrays.

use bytes::Bytes;
use datafusion::arrow::array::{ArrayData, ArrayRef, make_array};
use datafusion::arrow::buffer::MutableBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::{Page, PageReader};
use datafusion::parquet::errors::Result;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::pages::{has_own_pages, stored_pages};
use super::snappy::{Pieces, damaged};

const WIDTH: usize = size_of::<i64>();

pub struct PlainColumn {
    pages: SerializedPageReader<Bytes>,
    has_levels: bool,
    values: Pieces,
    data_type: DataType,
}

pub fn is_plain(chunk: &ColumnChunkMetaData, data_type: &DataType) -> bool {
    let nulls = chunk.statistics().and_then(|statistics| statistics.null_count_opt());
    has_own_pages(chunk)
        && matches!(data_type, DataType::Int64 | DataType::UInt64 | DataType::Timestamp(..))
        && chunk.dictionary_page_offset().is_none()
        && chunk.encodings().all(|encoding| matches!(encoding, Encoding::PLAIN | Encoding::RLE))
        && (chunk.column_descr().max_def_level() == 0 || nulls == Some(0))
}

impl PlainColumn {
    pub fn new(chunk: &ColumnChunkMetaData, bytes: Bytes, rows: usize, data_type: DataType) -> Result<Self> {
        let has_levels = chunk.column_descr().max_def_level() > 0;
        Ok(Self { pages: stored_pages(chunk, bytes, rows)?, has_levels, values: Pieces::default(), data_type })
    }

    pub fn next(&mut self, rows: usize) -> Result<ArrayRef> {
        let mut values = MutableBuffer::with_capacity(rows * WIDTH);
        while values.len() < rows * WIDTH {
            if self.values.left() == 0 {
                self.turn_page()?;
            }
            let len = self.values.left().min(rows * WIDTH - values.len());
            self.values.take(len, |part| values.extend_from_slice(part))?;
        }
        Ok(make_array(ArrayData::builder(self.data_type.clone()).len(rows).add_buffer(values.into()).build()?))
    }

    /// Goes to the values of the next page, and checks that it has one for each row.
    fn turn_page(&mut self) -> Result<()> {
        let page = self.pages.get_next_page()?.filter(|page| page.encoding() == Encoding::PLAIN).ok_or_else(damaged)?;
        match &page {
            Page::DataPage { buf, .. } => {
                self.values.open(buf.clone())?;
                let mut len = vec![];
                self.values.take(if self.has_levels { 4 } else { 0 }, |part| len.extend_from_slice(part))?;
                self.values.take(len.first_chunk().map_or(0, |&len| u32::from_le_bytes(len) as usize), |_| {})?;
            }
            Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, is_compressed, .. } => {
                let values =
                    buf.get(*def_levels_byte_len as usize + *rep_levels_byte_len as usize..).ok_or_else(damaged)?;
                if *is_compressed { self.values.open(buf.slice_ref(values))? } else { self.values.open_plain(values) }
            }
            Page::DictionaryPage { .. } => return Err(damaged()),
        }
        if self.values.left() == WIDTH * page.num_values() as usize { Ok(()) } else { Err(damaged()) }
    }
}
