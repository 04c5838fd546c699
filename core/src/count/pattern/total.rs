//! Adds up the groups of several terms.

use std::sync::{Mutex, PoisonError};

use crate::data::{Buffer, Chunk, Context, Counting, Error, Result, SharedSink, Sink, Weight, WideCount, sort};

/// The rows of all terms so far, one term after another.
pub struct Totals<W> {
    rows: Mutex<Chunk<W>>,
    /// Where the rows of each term end, and its coefficient.
    terms: Vec<(usize, i64)>,
}

impl<W: Weight> Totals<W> {
    pub fn new(cx: &Context, columns: usize) -> Self {
        Self { rows: Mutex::new(Chunk::new(cx, columns)), terms: vec![] }
    }

    /// `run` passes the groups of a term to its sink.
    pub fn add(&mut self, coefficient: i64, run: impl FnOnce(&SharedSink<W>) -> Result<()>) -> Result<()> {
        run(&|chunk| self.rows.lock().unwrap_or_else(PoisonError::into_inner).accept(chunk))?;
        self.terms.push((self.rows.get_mut().unwrap_or_else(PoisonError::into_inner).len(), coefficient));
        Ok(())
    }

    /// Passes each group whose sum is not zero to `sink`, unless a term is too large.
    pub fn finish(
        self,
        cx: &Context,
        Counting { read, write }: Counting<W>,
        divisor: i64,
        sink: &SharedSink<W>,
    ) -> Result<()> {
        let rows = self.rows.into_inner().unwrap_or_else(PoisonError::into_inner);
        // Half of the range is for the sign, and no sum of these terms can then leave it.
        let most = i128::MAX.unsigned_abs()
            / self.terms.iter().map(|term| u128::from(term.1.unsigned_abs())).sum::<u128>().max(1);
        if rows.weights.iter().any(|&weight| read(weight).0 > most) {
            return Err(Error::Saturated);
        }
        let key = |&row: &u32| rows.columns.iter().map(move |codes| codes[row as usize]);
        let mut order = Buffer::collect(cx, 0..rows.len() as u32)?;
        sort(cx, &mut order, &|a, b| key(a).cmp(key(b)))?;
        let share = |&row: &u32| {
            let (_, coefficient) = self.terms[self.terms.partition_point(|term| term.0 <= row as usize)];
            i128::from(coefficient) * read(rows.weights[row as usize]).0 as i128
        };
        let (mut chunk, mut sink) = (Chunk::new(cx, rows.columns.len()), sink);
        for group in order.chunk_by(|a, b| key(a).eq(key(b))) {
            let sum = group.iter().map(share).sum::<i128>() / i128::from(divisor);
            if sum != 0 {
                chunk.columns.iter_mut().zip(key(&group[0])).try_for_each(|(codes, code)| codes.push(code))?;
                chunk.weights.push(write(WideCount(sum.unsigned_abs())))?;
            }
            if chunk.is_full() {
                chunk.flush(&mut sink)?;
            }
        }
        chunk.flush(&mut sink)
    }
}
