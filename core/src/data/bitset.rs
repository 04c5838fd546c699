//! Sets of codes, in leased memory.

use multiversion::multiversion;

use super::context::{Context, Result};
use super::memory::Buffer;

/// The largest domain for which a byte for each code stays in cache.
const MAX_FLAGS: usize = 1 << 20;

pub struct BitSet {
    pub(crate) words: Buffer<u64>,
}

impl BitSet {
    /// An empty set with room for the codes below `domain`.
    pub fn new(cx: &Context, domain: usize) -> Result<Self> {
        Ok(Self { words: Buffer::filled(cx, domain.div_ceil(64), 0)? })
    }

    pub fn of(cx: &Context, codes: &[u32], domain: usize) -> Result<Self> {
        let threads = cx.threads_for(codes.len() as f64 / 32.0).min(codes.len() / domain.max(1));
        if threads < 2 {
            return Self::of_part(cx, codes, domain);
        }
        let parts = codes.chunks(codes.len().div_ceil(threads)).collect();
        let mut sets = cx.map(f64::MAX, parts, |codes| Self::of_part(cx, codes, domain))?;
        let mut all = sets.swap_remove(0);
        sets.iter().for_each(|set| all.unite(set));
        Ok(all)
    }

    fn of_part(cx: &Context, codes: &[u32], domain: usize) -> Result<Self> {
        if domain > MAX_FLAGS.min(8 * codes.len()) {
            let mut set = Self::new(cx, domain)?;
            cx.strides(0..codes.len(), |rows| {
                codes[rows].iter().for_each(|&code| _ = set.insert(code));
                Ok(())
            })?;
            return Ok(set);
        }
        // Setting a bit waits for the last write to its word, and setting a byte waits for nothing.
        let mut buffer = Buffer::filled(cx, domain.next_multiple_of(64), 0u8)?;
        let flags = &mut buffer[..];
        cx.strides(0..codes.len(), |rows| {
            codes[rows].iter().for_each(|&code| flags[code as usize] = 1);
            Ok(())
        })?;
        let gather = |flags: &[u8; 8]| (u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
        let word = |eights: &[[u8; 8]; 8]| u64::from_le_bytes(eights.each_ref().map(gather));
        Ok(Self { words: Buffer::collect(cx, flags.as_chunks().0.as_chunks().0.iter().map(word))? })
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
        count_bits(&self.words)
    }

    pub fn intersect(&mut self, other: &Self) {
        self.words.iter_mut().zip(other.words.iter()).for_each(|(word, other)| *word &= other);
    }

    pub fn unite(&mut self, other: &Self) {
        self.words.iter_mut().zip(other.words.iter()).for_each(|(word, other)| *word |= other);
    }

    /// A function from a code to the number of smaller ones in the set.
    pub fn ranks(&self, cx: &Context) -> Result<impl Fn(u32) -> u32> {
        let mut total = 0;
        let add = |word: &u64| {
            total += word.count_ones();
            total - word.count_ones()
        };
        let before = Buffer::collect(cx, self.words.iter().map(add))?;
        Ok(move |code: u32| {
            before[code as usize / 64] + (self.words[code as usize / 64] & ((1 << (code % 64)) - 1)).count_ones()
        })
    }

    /// The codes in ascending order.
    pub fn codes(&self, cx: &Context) -> Result<Buffer<u32>> {
        let mut codes = Buffer::filled(cx, self.count(), 0)?;
        list_bits(&self.words, &mut codes);
        Ok(codes)
    }
}

#[multiversion(targets("x86_64+avx512f+avx512vpopcntdq", "x86_64+avx2+popcnt"))]
pub fn count_bits(words: &[u64]) -> usize {
    words.iter().map(|word| word.count_ones() as usize).sum()
}

/// Writes the positions of the set bits to the front of `codes`, and returns their number.
pub fn list_bits(words: &[u64], codes: &mut [u32]) -> usize {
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
