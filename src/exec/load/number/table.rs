//! A hash table of byte strings that is far larger than the cache. It takes many at once, so that the misses overlap.

use sharpcq_core::data::{Buffer, Context, Error, Result, prefetch};

/// The bytes before a string: its number and its length.
const HEADER: usize = 8;
const FIRST_SLOTS: usize = 16;

pub struct TextTable {
    cx: Context,
    /// Zero, or a hash in the upper half and the end of a header in the lower. A power of two of them, once there are any.
    slots: Buffer<u64>,
    entries: Buffer<u8>,
    len: usize,
}

impl TextTable {
    pub fn new(cx: &Context) -> Self {
        Self { cx: cx.clone(), slots: Buffer::new(cx), entries: Buffer::new(cx), len: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.slots.bytes() + self.entries.bytes()
    }

    /// The strings, each after its number.
    pub fn entries(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let mut end = 0;
        (0..self.len).map(move |_| {
            let entry = self.entry(end + HEADER);
            end += HEADER + entry.1.len();
            entry
        })
    }

    /// Fetches what it takes to look up strings with these hashes.
    pub fn warm(&self, hashes: impl Iterator<Item = u32> + Clone) {
        let Some(mask) = self.slots.len().checked_sub(1) else { return };
        let (slots, entries) = (&self.slots[..], &self.entries[..]);
        hashes.clone().for_each(|hash| [0, 3].into_iter().for_each(|at| prefetch(slots, (hash as usize + at) & mask)));
        for hash in hashes {
            let ends_search = |slot: &u64| *slot == 0 || (slot >> 32) as u32 == hash;
            let slot = (hash as usize..).map(|at| slots[at & mask]).find(ends_search).unwrap_or(0);
            let start = (slot as u32 as usize).max(HEADER);
            [start - HEADER, start + 31].into_iter().for_each(|at| prefetch(entries, at));
        }
    }

    #[inline]
    pub fn find(&self, hash: u32, value: &[u8]) -> Option<u32> {
        let (mask, mut at) = (self.slots.len().checked_sub(1)?, hash as usize);
        loop {
            let slot = Some(self.slots[at & mask]).filter(|&slot| slot != 0)?;
            if (slot >> 32) as u32 == hash
                && let (number, known) = self.entry(slot as u32 as usize)
                && known == value
            {
                return Some(number);
            }
            at += 1;
        }
    }

    /// Adds a string that is not there yet.
    pub fn insert(&mut self, hash: u32, value: &[u8], number: u32) -> Result<()> {
        let start = self.entries.len() + HEADER;
        u32::try_from(start + value.len()).map_err(|_| Error::TooLarge)?;
        if 4 * self.len >= 3 * self.slots.len() {
            let mut larger = Buffer::filled(&self.cx, FIRST_SLOTS.max(2 * self.slots.len()), 0)?;
            self.slots.iter().filter(|&&slot| slot != 0).for_each(|&slot| occupy(&mut larger, slot));
            self.slots = larger;
        }
        self.entries.reserve(HEADER + value.len())?;
        self.entries.extend_from_slice(&(u64::from(number) << 32 | value.len() as u64).to_le_bytes())?;
        self.entries.extend_from_slice(value)?;
        occupy(&mut self.slots, u64::from(hash) << 32 | start as u64);
        self.len += 1;
        Ok(())
    }

    #[inline]
    fn entry(&self, start: usize) -> (u32, &[u8]) {
        let (before, rest) = self.entries.split_at(start);
        let header = u64::from_le_bytes(before.last_chunk().copied().unwrap_or_default());
        ((header >> 32) as u32, &rest[..header as u32 as usize])
    }
}

fn occupy(slots: &mut [u64], slot: u64) {
    let (mask, mut at) = (slots.len() - 1, (slot >> 32) as usize);
    while slots[at & mask] != 0 {
        at += 1;
    }
    slots[at & mask] = slot;
}
