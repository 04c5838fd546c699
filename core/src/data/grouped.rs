//! The rows of each code of a column.

use std::ops::Range;

use super::buckets::Codes;
use super::column::Column;
use super::context::{Context, Result};
use super::distribute::distribute;
use super::memory::Buffer;

pub struct Grouped {
    offsets: Buffer<u32>,
    /// The numbers of the rows, by code, and ascending within each.
    pub rows: Buffer<u32>,
}

impl Grouped {
    pub fn by(cx: &Context, column: &Column) -> Result<Self> {
        let (offsets, rows) = distribute(cx, &Codes { codes: &column.codes, domain: column.domain }, |row| row as u32)?;
        Ok(Self { offsets, rows })
    }

    /// The number of codes.
    #[inline]
    pub fn keys(&self) -> usize {
        self.offsets.len() - 1
    }

    /// The positions of the rows of a code.
    #[inline]
    pub fn range(&self, key: usize) -> Range<usize> {
        self.ranges(&(key..key + 1))
    }

    #[inline]
    pub fn ranges(&self, keys: &Range<usize>) -> Range<usize> {
        self.offsets[keys.start] as usize..self.offsets[keys.end] as usize
    }
}
