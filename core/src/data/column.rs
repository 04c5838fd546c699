//! Columns of dense codes. Atoms over the same table share them, and with them whatever has been derived from them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::bitset::BitSet;
use super::buckets::Codes;
use super::context::{Context, Result};
use super::dependency::{is_function, runs_are_apart, runs_where};
use super::graph::is_symmetric;
use super::memory::Buffer;
use super::trie::Trie;

/// The code of NULL, in every domain.
pub const NULL: u32 = 0;
/// The rows on which skew is measured.
const SAMPLE: u64 = 1024;
/// Rows with more breaks than this in their runs are not taken to be in order.
const MAX_BREAKS: usize = 256;

/// A trie that is built by whichever thread first needs it.
type SharedTrie = Arc<Mutex<Option<Arc<Trie>>>>;

/// Whether a column may hold [`NULL`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nulls {
    Possible,
    Absent,
}

impl Nulls {
    pub fn possible_if(condition: bool) -> Self {
        if condition { Self::Possible } else { Self::Absent }
    }
}

pub struct Column {
    pub codes: Buffer<u32>,
    /// Every code is below this. The columns of one variable have the same domain.
    pub domain: usize,
    pub nullable: bool,
    pub(crate) id: u64,
    support: OnceLock<(BitSet, usize)>,
    /// The tries that start with this column, by the ids of all their columns.
    tries: Mutex<Vec<(Vec<u64>, SharedTrie)>>,
    /// Whether this column fixes others.
    fixed: Findings,
    /// Whether it is known to be a key together with others.
    keys: Findings,
    /// Whether it can change places with others.
    mirrors: Findings,
}

/// What has been measured of a column and others, by their ids.
#[derive(Default)]
struct Findings(Mutex<HashMap<u64, bool>>);

impl Findings {
    fn about(&self, other: &Column, measure: impl FnOnce() -> Result<bool>) -> Result<bool> {
        match self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(other.id) {
            Entry::Occupied(known) => Ok(*known.get()),
            Entry::Vacant(place) => Ok(*place.insert(measure()?)),
        }
    }
}

impl Column {
    pub fn new(codes: Buffer<u32>, domain: usize, nulls: Nulls) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let (support, tries, fixed, keys, mirrors) = Default::default();
        Arc::new(Self { codes, domain, nullable: nulls == Nulls::Possible, id, support, tries, fixed, keys, mirrors })
    }

    /// The codes that occur.
    pub fn support(&self, cx: &Context) -> Result<&BitSet> {
        Ok(&self.summary(cx)?.0)
    }

    /// The number of codes that occur.
    pub fn distinct(&self, cx: &Context) -> Result<usize> {
        Ok(self.summary(cx)?.1)
    }

    pub fn is_unique(&self, cx: &Context) -> Result<bool> {
        Ok(self.codes.len() <= self.domain && self.distinct(cx)? == self.codes.len())
    }

    /// A hint that the rows come in runs of one code, and so are close to a trie's order.
    pub fn starts_in_order(&self) -> bool {
        self.codes[..self.codes.len().min(256)].is_sorted()
    }

    /// Whether rows that agree in this column agree in `other`.
    pub fn fixes(&self, cx: &Context, other: &Self) -> Result<bool> {
        let codes = &self.codes[..];
        self.fixed.about(other, || {
            if self.is_unique(cx)? {
                return Ok(true);
            }
            let Some(runs) = runs_where(cx, codes, &other.codes, u32::eq)? else { return Ok(false) };
            // The usual case of a table that is stored by its key needs no lookups.
            Ok(runs == self.distinct(cx)? || is_function(cx, self.domain, &other.codes, |row| codes[row] as usize)?)
        })
    }

    /// Whether no two rows agree in both columns, as far as that has been noted or their order shows it: the rows of
    /// each code are adjacent, and ascend in `other`.
    pub fn is_key_with(&self, cx: &Context, other: &Self) -> Result<bool> {
        self.keys.about(other, || {
            let Some(runs) = runs_where(cx, &self.codes, &other.codes, u32::gt)? else { return Ok(false) };
            // The parts of a file load in any order, which breaks the runs at their ends.
            Ok(match runs - self.distinct(cx)? {
                0 => true,
                breaks if breaks > MAX_BREAKS => false,
                _ => runs_are_apart(cx, &self.codes, &other.codes, self.domain)?,
            })
        })
    }

    /// Notes that no two rows agree in both columns.
    pub fn note_key_with(&self, other: &Self) {
        self.keys.0.lock().unwrap_or_else(PoisonError::into_inner).insert(other.id, true);
    }

    pub fn has_the_codes_of(&self, cx: &Context, other: &Self) -> Result<bool> {
        Ok(self.domain == other.domain && self.support(cx)?.words[..] == other.support(cx)?.words[..])
    }

    /// Whether the two columns have the same pairs of codes in either order. They then share one trie.
    pub fn is_symmetric_with(&self, cx: &Context, other: &Self) -> Result<bool> {
        let (first, second) = if self.id < other.id { (self, other) } else { (other, self) };
        first.mirrors.about(second, || {
            if !first.has_the_codes_of(cx, second)? {
                return Ok(false);
            }
            let holds = is_symmetric(cx, &*Self::trie(cx, &[first, second])?)?;
            if holds {
                first.share_trie_with(second);
            }
            Ok(holds)
        })
    }

    /// Notes that two new columns have the same pairs of codes in either order.
    pub fn note_symmetric_with(&self, other: &Self) {
        let (first, second) = if self.id < other.id { (self, other) } else { (other, self) };
        first.mirrors.0.lock().unwrap_or_else(PoisonError::into_inner).insert(second.id, true);
        first.share_trie_with(second);
    }

    fn share_trie_with(&self, other: &Self) {
        let shared = self.shared_trie(vec![self.id, other.id]);
        other.tries.lock().unwrap_or_else(PoisonError::into_inner).push((vec![other.id, self.id], shared));
    }

    /// How many times likelier two rows are to share a code than if all codes were equally frequent, by a sample.
    pub fn skew(&self, cx: &Context) -> Result<f64> {
        // A prime stride visits no row twice. A few pairs meet by chance.
        let (len, stride, chance) = (self.codes.len() as u64, 4_294_967_291, 8);
        let mut sample: Vec<u32> = (0..len.min(SAMPLE)).map(|row| self.codes[(row * stride % len) as usize]).collect();
        sample.sort_unstable();
        let pairs: usize = sample.chunk_by(u32::eq).map(|run| run.len() * (run.len() - 1)).sum();
        let likelihood = pairs.saturating_sub(chance) as f64 / sample.len().max(1).pow(2) as f64;
        Ok((likelihood * self.distinct(cx)? as f64).max(1.0))
    }

    fn summary(&self, cx: &Context) -> Result<&(BitSet, usize)> {
        if let Some(summary) = self.support.get() {
            return Ok(summary);
        }
        let support = BitSet::of(cx, &self.codes, self.domain)?;
        let distinct = support.count();
        Ok(self.support.get_or_init(|| (support, distinct)))
    }

    /// The given rows of the column.
    pub fn gather(&self, cx: &Context, rows: &[u32], nulls: Nulls) -> Result<Arc<Self>> {
        let mut codes = Buffer::with_capacity(cx, rows.len())?;
        let own = &self.codes[..];
        cx.strides(0..rows.len(), |part| codes.extend(rows[part].iter().map(|&row| own[row as usize])))?;
        Ok(Self::new(codes, self.domain, if self.nullable { nulls } else { Nulls::Absent }))
    }

    fn shared_trie(&self, key: Vec<u64>) -> SharedTrie {
        let mut tries = self.tries.lock().unwrap_or_else(PoisonError::into_inner);
        let known = tries.iter().find(|(other, _)| *other == key).map(|(_, trie)| Arc::clone(trie));
        known.unwrap_or_else(|| {
            let trie = SharedTrie::default();
            tries.push((key, Arc::clone(&trie)));
            trie
        })
    }

    /// The trie over `columns`, of which there is at least one.
    pub(super) fn trie(cx: &Context, columns: &[&Column]) -> Result<Arc<Trie>> {
        let shared = columns[0].shared_trie(columns.iter().map(|column| column.id).collect());
        let mut trie = shared.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(trie) = &*trie {
            return Ok(Arc::clone(trie));
        }
        let codes: Vec<_> =
            columns.iter().map(|column| Codes { codes: &column.codes, domain: column.domain }).collect();
        Ok(Arc::clone(trie.insert(Arc::new(Trie::new(cx, &codes, columns[0].support(cx)?.codes(cx)?)?))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Unlimited;

    #[test]
    fn order_shows_a_key_only_if_no_row_repeats() {
        let cx = Context::new(Arc::new(Unlimited), 1);
        let is_key = |first: &[u32], second: &[u32]| {
            let column =
                |codes: &[u32]| Column::new(Buffer::collect(&cx, codes.iter().copied()).unwrap(), 9, Nulls::Possible);
            column(first).is_key_with(&cx, &column(second)).unwrap()
        };
        assert!(is_key(&[5, 5, 2, 2, 7], &[1, 3, 0, 3, 3]));
        assert!(is_key(&[5, 2, 5], &[2, 2, 1]));
        assert!(!is_key(&[5, 5, 2], &[1, 1, 2]));
        assert!(!is_key(&[5, 2, 5], &[1, 2, 1]));
        assert!(!is_key(&[5, 5, 5], &[1, 2, 1]));
    }
}
