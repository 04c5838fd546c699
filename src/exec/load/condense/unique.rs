//! Finds out whether a column of ids has any twice, with a bit for each integer of their range.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::common::Result;
use hashbrown::HashMap;
use sharpcq_core::data::{Buffer, Context, Lease};

use crate::exec::load::integers::{Integers, each, widen};

/// The integers of a page.
const PAGE: i64 = 1 << 16;
const WORDS: usize = PAGE as usize / 64;
/// With more bits than this for each row, holding the ids takes no more.
const BITS_PER_ROW: usize = 32;
const FREE_PAGES: usize = 16;

pub struct Unique {
    /// Where the words of each page start.
    pages: HashMap<i64, usize>,
    words: Buffer<u64>,
    lease: Lease,
    /// The rows that are expected, and those so far.
    rows: (usize, usize),
}

impl Unique {
    pub fn new(cx: &Context, expected: usize) -> Self {
        Self { pages: HashMap::new(), words: Buffer::new(cx), lease: Lease::new(cx), rows: (expected, 0) }
    }

    /// Answers false if a value has been there before, or if they are too sparse to tell.
    pub fn insert(&mut self, array: &ArrayRef) -> Result<bool> {
        self.rows.1 += array.len();
        Ok(each!(&Integers::new(array)?, |array| {
            let values = &array.values()[..];
            let is_next = |all, pair: &[_]| all & (widen(pair[0]).wrapping_add(1) == widen(pair[1]));
            match (values.first().zip(values.last()), array.null_count()) {
                (Some((&first, &last)), 0) if first <= last && values.windows(2).fold(true, is_next) => {
                    self.insert_run(widen(first), widen(last))
                }
                _ => array.iter().flatten().all(|value| self.set(widen(value), 1 << (widen(value) & 63))),
            }
        }))
    }

    fn insert_run(&mut self, first: i64, last: i64) -> bool {
        (first >> 6..=last >> 6).all(|word| {
            let (low, high) = (first.max(word << 6) & 63, last.min(word << 6 | 63) & 63);
            self.set(word << 6, (u64::MAX << low) & (u64::MAX >> (63 - high)))
        })
    }

    /// Sets `bits` in the word of `value`, and answers whether all are new.
    #[inline]
    fn set(&mut self, value: i64, bits: u64) -> bool {
        let page = value.div_euclid(PAGE);
        let Some(start) = self.pages.get(&page).copied().or_else(|| self.add_page(page)) else { return false };
        let word = &mut self.words[start + value.rem_euclid(PAGE) as usize / 64];
        std::mem::replace(word, *word | bits) & bits == 0
    }

    #[cold]
    fn add_page(&mut self, page: i64) -> Option<usize> {
        let (start, allowed) = (self.words.len(), self.rows.0.max(self.rows.1) / PAGE as usize * BITS_PER_ROW);
        if self.pages.len() >= FREE_PAGES + allowed {
            return None;
        }
        self.words.lengthen(start + WORDS, 0).and_then(|()| self.lease.resize(self.pages.allocation_size())).ok()?;
        self.pages.insert(page, start);
        Some(start)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::Int64Array;
    use sharpcq_core::data::Unlimited;

    use super::*;

    #[test]
    fn runs_and_single_values_meet_only_where_they_overlap() {
        let cx = Context::new(Arc::new(Unlimited), 1);
        let edges = [i64::MIN, -PAGE - 1, -65, -64, -1, 0, 1, 63, 64, PAGE - 1, PAGE, i64::MAX - 70];
        for (first, len, offset) in itertools::iproduct!(edges, [1, 2, 64, 70], [-1, 0, 1, 63, 64, 69, 70]) {
            let Some(other) = first.checked_add(offset) else { continue };
            let mut unique = Unique::new(&cx, 0);
            let mut insert = |values: Int64Array| unique.insert(&(Arc::new(values) as ArrayRef)).unwrap();
            assert!(insert((first..first + len).collect()));
            assert_eq!(insert([Some(other), None].into_iter().collect()), !(0..len).contains(&offset));
        }
    }
}
