//! The message of a stage for the current pivot. Clearing a table costs no more than filling it did.

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::data::{BitSet, Buffer, Chunk, Context, Error, Lease, Result, Weight, count_bits, hash_codes, list_bits};
use crate::query::{VarId, VarSet};

/// What a stage passes on.
#[derive(Clone, Copy)]
pub struct Message {
    pub vars: VarSet,
    pub existential: bool,
}

pub enum MessageTable<W> {
    Scalar { weight: W, existential: bool },
    Dense(Dense<W>),
    Hashed(Hashed<W>),
}

impl<W: Weight> MessageTable<W> {
    /// In an `existential` table every row weighs one, however often it is added.
    pub fn new(cx: &Context, vars: &[VarId], domain: usize, existential: bool) -> Result<Self> {
        Ok(match *vars {
            [] => Self::Scalar { weight: W::ZERO, existential },
            [var] => Self::Dense(Dense {
                var,
                seen: BitSet::new(cx, if existential { domain } else { 0 })?,
                codes: Buffer::new(cx),
                len: 0,
                unlisted: 0,
                hub: None,
                weights: (!existential).then(|| Buffer::filled(cx, domain, W::ZERO)).transpose()?,
            }),
            _ => Self::Hashed(Hashed {
                vars: vars.to_vec(),
                codes: Buffer::new(cx),
                weights: Buffer::new(cx),
                existential,
                rows: HashTable::new(),
                hasher: DefaultHashBuilder::default(),
                lease: Lease::new(cx),
            }),
        })
    }

    /// The weight of the row that `values`, indexed by variable, stand for.
    #[inline]
    pub fn get(&self, values: &[u32]) -> Option<W> {
        match self {
            Self::Scalar { weight, .. } => Some(*weight).filter(|weight| !weight.is_zero()),
            Self::Dense(table) => Some(values[table.var.0]).filter(|&c| table.contains(c)).map(|c| table.weight(c)),
            Self::Hashed(table) => table.find(values).1.map(|row| table.weights[row]),
        }
    }

    /// The weight of each code, if the table is of one variable and has weights.
    #[inline]
    pub fn weights(&self) -> Option<&[W]> {
        if let Self::Dense(table) = self { table.weights.as_deref() } else { None }
    }

    #[inline]
    pub fn add(&mut self, values: &[u32], weight: W) -> Result<()> {
        match self {
            Self::Scalar { weight: sum, existential } => *sum = if *existential { W::ONE } else { sum.add(weight) },
            Self::Dense(table) => table.add_all(&[values[table.var.0]], weight)?,
            Self::Hashed(table) => table.add(values, weight)?,
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Scalar { weight, .. } => usize::from(!weight.is_zero()),
            Self::Dense(table) => table.len + table.unlisted,
            Self::Hashed(table) => table.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Scalar { .. } => 0,
            Self::Dense(t) => t.seen.words.bytes() + t.codes.bytes() + t.weights.as_ref().map_or(0, Buffer::bytes),
            Self::Hashed(t) => t.codes.bytes() + t.weights.bytes() + t.lease.bytes(),
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        match self {
            Self::Scalar { weight, .. } => *weight = W::ZERO,
            Self::Dense(table) => table.clear(),
            Self::Hashed(table) => table.clear(),
        }
    }

    /// Moves all rows to `chunk`, whose columns are `order`. A variable that the table lacks has the value `pivot`.
    pub fn drain(&mut self, order: &[VarId], pivot: u32, chunk: &mut Chunk<W>) -> Result<()> {
        let len = chunk.len() + self.len();
        for (column, var) in chunk.columns.iter_mut().zip(order) {
            match self {
                Self::Dense(table) if table.var == *var => column.extend_from_slice(table.codes())?,
                Self::Hashed(table) if table.vars.contains(var) => {
                    let position = table.vars.partition_point(|own| own < var);
                    column.extend(table.rows().map(|(row, _)| row[position]))?;
                }
                _ => column.lengthen(len, pivot)?,
            }
        }
        match self {
            Self::Scalar { weight, .. } => chunk.weights.lengthen(len, *weight)?,
            Self::Dense(table) => chunk.weights.extend(table.codes().iter().map(|&code| table.weight(code)))?,
            Self::Hashed(table) => chunk.weights.extend_from_slice(&table.weights)?,
        }
        self.clear();
        Ok(())
    }

    #[inline]
    pub fn dense(&self) -> &Dense<W> {
        let Self::Dense(table) = self else { unreachable!("a table of one variable is dense") };
        table
    }

    #[inline]
    pub fn dense_mut(&mut self) -> &mut Dense<W> {
        let Self::Dense(table) = self else { unreachable!("a table of one variable is dense") };
        table
    }

    pub fn hashed(&self) -> &Hashed<W> {
        let Self::Hashed(table) = self else { unreachable!("a table of several variables is hashed") };
        table
    }
}

/// A table of one variable: a bit or a weight for each code, and a list of those that are set.
pub struct Dense<W> {
    pub var: VarId,
    seen: BitSet,
    /// The first `len` entries are the list. The rest is room to write to before knowing whether a code is new.
    codes: Buffer<u32>,
    len: usize,
    /// The codes that were counted instead of stored.
    unlisted: usize,
    /// The hub whose neighbours start the list, and their number. They outlast a clearing, until the next start.
    hub: Option<(u32, usize)>,
    weights: Option<Buffer<W>>,
}

impl<W: Weight> Dense<W> {
    #[inline]
    pub fn codes(&self) -> &[u32] {
        &self.codes[..self.len]
    }

    #[inline]
    pub fn contains(&self, code: u32) -> bool {
        self.weights.as_ref().map_or_else(|| self.seen.contains(code), |weights| !weights[code as usize].is_zero())
    }

    #[inline]
    fn weight(&self, code: u32) -> W {
        self.weights.as_ref().map_or(W::ONE, |weights| weights[code as usize])
    }

    #[inline]
    pub fn add_all(&mut self, codes: &[u32], weight: W) -> Result<()> {
        if weight.is_zero() {
            return Ok(());
        }
        self.codes.lengthen(self.len + codes.len(), 0)?;
        let (list, words, mut len) = (&mut self.codes[..], &mut self.seen.words[..], self.len);
        if let Some(weights) = self.weights.as_deref_mut() {
            for &code in codes {
                let sum = &mut weights[code as usize];
                list[len] = code;
                len += usize::from(sum.is_zero());
                *sum = sum.add(weight);
            }
        } else {
            for &code in codes {
                let (word, bit) = (&mut words[code as usize / 64], 1 << (code % 64));
                list[len] = code;
                len += usize::from(*word & bit == 0);
                *word |= bit;
            }
        }
        self.len = len;
        Ok(())
    }

    /// Fills an empty existential table with the neighbours of a hub, if any. Gives the work that it took.
    #[inline]
    pub fn start_from(&mut self, hub: Option<(u32, &[u32])>) -> Result<usize> {
        if let Some((known, len)) = self.hub {
            self.len = len;
            if hub.is_some_and(|hub| hub.0 == known) {
                return Ok(0);
            }
            self.hub = None;
            self.clear();
        }
        let Some((hub, neighbours)) = hub else { return Ok(0) };
        self.add_all(neighbours, W::ONE)?;
        self.hub = Some((hub, self.len));
        Ok(self.len)
    }

    /// Fills an empty existential table from a bit for each code.
    pub fn load(&mut self, words: &[u64]) -> Result<()> {
        self.hub = None;
        self.seen.words.copy_from_slice(words);
        self.codes.lengthen(64 * words.len(), 0)?;
        self.len = list_bits(words, &mut self.codes);
        Ok(())
    }

    /// Like [`Self::load`], for a table of which only the size is read.
    pub fn load_size(&mut self, words: &[u64]) {
        self.unlisted = count_bits(words);
    }

    #[inline]
    fn clear(&mut self) {
        let (codes, words) = (&self.codes[..self.len], &mut self.seen.words[..]);
        if let Some(weights) = self.weights.as_deref_mut() {
            codes.iter().for_each(|&code| weights[code as usize] = W::ZERO);
        } else if let Some((_, kept)) =
            self.hub.filter(|hub| 2 * hub.1 >= codes.len() || codes.len() <= words.len() / 8)
        {
            codes.iter().skip(kept).for_each(|&code| words[code as usize / 64] &= !(1 << (code % 64)));
        } else if codes.len() > words.len() / 8 {
            self.hub = None;
            words.fill(0);
        } else {
            codes.iter().for_each(|&code| words[code as usize / 64] = 0);
        }
        (self.len, self.unlisted) = (0, 0);
    }
}

pub struct Hashed<W> {
    /// In ascending order.
    pub vars: Vec<VarId>,
    /// The rows, one after another.
    codes: Buffer<u32>,
    weights: Buffer<W>,
    existential: bool,
    rows: HashTable<u32>,
    hasher: DefaultHashBuilder,
    lease: Lease,
}

impl<W: Weight> Hashed<W> {
    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = (&[u32], W)> {
        self.codes.chunks_exact(self.vars.len()).zip(self.weights.iter().copied())
    }

    #[inline]
    fn find(&self, values: &[u32]) -> (u64, Option<usize>) {
        let key = || self.vars.iter().map(|var| values[var.0]);
        let width = self.vars.len();
        let hash = hash_codes(&self.hasher, key());
        let row = self.rows.find(hash, |&row| key().eq(self.codes[row as usize * width..][..width].iter().copied()));
        (hash, row.map(|&row| row as usize))
    }

    fn add(&mut self, values: &[u32], weight: W) -> Result<()> {
        match self.find(values) {
            (_, Some(_)) if self.existential => {}
            (_, Some(row)) => self.weights[row] = self.weights[row].add(weight),
            (new, None) => {
                let (row, width) = (u32::try_from(self.len()).map_err(|_| Error::TooLarge)?, self.vars.len());
                if self.rows.len() == self.rows.capacity() {
                    self.lease.resize(2 * self.rows.allocation_size() + 64)?;
                }
                self.codes.extend(self.vars.iter().map(|var| values[var.0]))?;
                self.weights.push(weight)?;
                let rehash =
                    |&row: &u32| hash_codes(&self.hasher, self.codes[row as usize * width..][..width].iter().copied());
                self.rows.insert_unique(new, row, rehash);
            }
        }
        Ok(())
    }

    fn clear(&mut self) {
        // After one heavy pivot, wiping the whole hash table for each light one would dominate.
        if self.rows.capacity() > 64 * self.len().max(64) {
            self.rows = HashTable::new();
        }
        self.rows.clear();
        self.codes.clear();
        self.weights.clear();
    }
}
