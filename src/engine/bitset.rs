//! Sets of codes, in leased memory.

use super::{Buffer, Context, Result};

pub struct BitSet {
    pub(super) words: Buffer<u64>,
}

impl BitSet {
    /// An empty set with room for the codes below `domain`.
    pub fn new(cx: &Context, domain: usize) -> Result<Self> {
        Ok(Self { words: Buffer::filled(cx, domain.div_ceil(64), 0)? })
    }

    pub fn copy(&self, cx: &Context) -> Result<Self> {
        Ok(Self { words: Buffer::collect(cx, self.words.iter().copied())? })
    }

    #[inline]
    pub fn contains(&self, code: u32) -> bool {
        self.words[code as usize / 64] >> (code % 64) & 1 == 1
    }

    /// Answers whether the code is new.
    #[inline]
    pub fn insert(&mut self, code: u32) -> bool {
        let word = &mut self.words[code as usize / 64];
        let before = *word;
        *word |= 1 << (code % 64);
        *word != before
    }

    pub fn count(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn intersect(&mut self, other: &Self) {
        self.words.iter_mut().zip(other.words.iter()).for_each(|(word, other)| *word &= other);
    }

    pub fn unite(&mut self, other: &Self) {
        self.words.iter_mut().zip(other.words.iter()).for_each(|(word, other)| *word |= other);
    }

    /// The codes in ascending order.
    pub fn codes(&self, cx: &Context) -> Result<Buffer<u32>> {
        let mut codes = Buffer::filled(cx, self.count(), 0)?;
        list_bits(&self.words, &mut codes);
        Ok(codes)
    }
}

/// Writes the positions of the set bits to the front of `codes`, and returns their number.
pub(super) fn list_bits(words: &[u64], codes: &mut [u32]) -> usize {
    let mut len = 0;
    for (position, mut word) in words.iter().copied().enumerate() {
        while word != 0 {
            codes[len] = position as u32 * 64 + word.trailing_zeros();
            len += 1;
            word &= word - 1;
        }
    }
    len
}
