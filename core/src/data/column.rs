//! Columns of dense codes. Atoms over the same table share them, and with them whatever has been derived from them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::bitset::BitSet;
use super::buckets::Codes;
use super::context::{Context, Result};
use super::dependency::{changes_with, is_function};
use super::memory::Buffer;
use super::trie::Trie;

/// The code of NULL, in every domain.
pub const NULL: u32 = 0;
/// The rows on which skew is measured.
const SAMPLE: u64 = 1024;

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
    id: u64,
    support: OnceLock<(BitSet, usize)>,
    /// The tries that start with this column, by the ids of all their columns.
    tries: Mutex<Vec<(Vec<u64>, SharedTrie)>>,
    /// Whether this column fixes others, by their ids.
    fixed: Mutex<Vec<(u64, bool)>>,
}

impl Column {
    pub fn new(codes: Buffer<u32>, domain: usize, nulls: Nulls) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let (support, tries, fixed) = Default::default();
        Arc::new(Self { codes, domain, nullable: nulls == Nulls::Possible, id, support, tries, fixed })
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
        let mut known = self.fixed.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&(_, holds)) = known.iter().find(|(id, _)| *id == other.id) {
            return Ok(holds);
        }
        let codes = &self.codes[..];
        let holds = self.is_unique(cx)?
            || match changes_with(cx, codes, &other.codes)? {
                // The usual case of a table that is stored by its key needs no lookups.
                Some(runs) => {
                    runs == self.distinct(cx)? || is_function(cx, self.domain, &other.codes, |row| codes[row] as usize)?
                }
                None => false,
            };
        known.push((other.id, holds));
        Ok(holds)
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

    /// The trie over `columns`, of which there is at least one.
    pub(super) fn trie(cx: &Context, columns: &[&Column]) -> Result<Arc<Trie>> {
        let key: Vec<u64> = columns.iter().map(|column| column.id).collect();
        let shared = {
            let mut tries = columns[0].tries.lock().unwrap_or_else(PoisonError::into_inner);
            let known = tries.iter().find(|(other, _)| *other == key).map(|(_, trie)| Arc::clone(trie));
            known.unwrap_or_else(|| {
                let trie = SharedTrie::default();
                tries.push((key, Arc::clone(&trie)));
                trie
            })
        };
        let mut trie = shared.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(trie) = &*trie {
            return Ok(Arc::clone(trie));
        }
        let codes: Vec<_> =
            columns.iter().map(|column| Codes { codes: &column.codes, domain: column.domain }).collect();
        Ok(Arc::clone(trie.insert(Arc::new(Trie::new(cx, &codes, columns[0].support(cx)?.codes(cx)?)?))))
    }
}
