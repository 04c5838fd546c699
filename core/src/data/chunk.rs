//! Rows on their way out of a kernel, and what takes them.

use super::context::{Context, Error, Result};
use super::memory::Buffer;
use super::weight::Weight;
use crate::query::VarId;

/// The rows at which a chunk is passed on.
const CHUNK: usize = 8192;

/// Weighted rows on their way out of a kernel.
pub struct Chunk<W> {
    pub columns: Vec<Buffer<u32>>,
    pub weights: Buffer<W>,
}

pub trait Sink<W> {
    fn accept(&mut self, chunk: &Chunk<W>) -> Result<()>;
}

impl<W, F: FnMut(&Chunk<W>) -> Result<()>> Sink<W> for F {
    fn accept(&mut self, chunk: &Chunk<W>) -> Result<()> {
        self(chunk)
    }
}

/// A chunk that grows by those it is given.
impl<W: Weight> Sink<W> for Chunk<W> {
    fn accept(&mut self, chunk: &Chunk<W>) -> Result<()> {
        u32::try_from(self.len() + chunk.len() + 1).map_err(|_| Error::TooLarge)?;
        self.columns.iter_mut().zip(&chunk.columns).try_for_each(|(all, codes)| all.extend_from_slice(codes))?;
        self.weights.extend_from_slice(&chunk.weights)
    }
}

impl<W: Weight> Chunk<W> {
    pub(crate) fn new(cx: &Context, columns: usize) -> Self {
        Self { columns: (0..columns).map(|_| Buffer::new(cx)).collect(), weights: Buffer::new(cx) }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    /// Some of the rows.
    pub fn gather(&self, cx: &Context, rows: &[u32]) -> Result<Self> {
        let columns = self.columns.iter().map(|codes| Buffer::collect(cx, rows.iter().map(|&row| codes[row as usize])));
        let weights = Buffer::collect(cx, rows.iter().map(|&row| self.weights[row as usize]))?;
        Ok(Self { columns: columns.collect::<Result<_>>()?, weights })
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len() >= CHUNK
    }

    /// Appends the row that `values`, indexed by variable, have for the columns `order`.
    #[inline]
    pub(crate) fn push(&mut self, order: &[VarId], values: &[u32], weight: W) -> Result<()> {
        self.columns.iter_mut().zip(order).try_for_each(|(codes, var)| codes.push(values[var.0]))?;
        self.weights.push(weight)
    }

    /// Appends that row once for each of several values of one variable.
    #[inline]
    pub(crate) fn push_all(&mut self, order: &[VarId], values: &[u32], each: (VarId, &[u32]), weight: W) -> Result<()> {
        let len = self.len() + each.1.len();
        for (codes, &var) in self.columns.iter_mut().zip(order) {
            if var == each.0 { codes.extend_from_slice(each.1)? } else { codes.lengthen(len, values[var.0])? }
        }
        self.weights.lengthen(len, weight)
    }

    pub(crate) fn flush(&mut self, sink: &mut impl Sink<W>) -> Result<()> {
        if !self.is_empty() {
            sink.accept(self)?;
        }
        self.clear();
        Ok(())
    }

    pub(crate) fn clear(&mut self) {
        self.columns.iter_mut().for_each(Buffer::clear);
        self.weights.clear();
    }
}

pub type SharedSink<'a, W> = dyn Fn(&Chunk<W>) -> Result<()> + Sync + 'a;
