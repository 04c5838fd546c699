//! Weighted relations: the atoms of a query, and the messages that bags pass up.

use std::sync::Arc;

use super::bitset::BitSet;
use super::column::{Column, Nulls};
use super::context::{Context, Result};
use super::memory::Buffer;
use super::per_row::PerRow;
use super::relation::Relation;
use super::trie::Trie;
use super::weight::Weight;
use crate::query::{VarId, VarSet};

/// What the rows of a relation weigh.
#[derive(Clone)]
pub enum Weights<W> {
    /// Each distinct row weighs one, however often it is stored.
    Set,
    /// Each stored row weighs one.
    Multiset,
    /// Each stored row has a weight, which is not zero.
    Each(Arc<PerRow<W>>),
}

impl<W: Weight> Weights<W> {
    pub fn stored(weights: impl Into<Arc<Buffer<W>>>) -> Self {
        Self::Each(Arc::new(PerRow::Stored(weights.into())))
    }

    /// That of each row, unless all weigh one.
    pub fn each(&self, cx: &Context) -> Result<Option<&[W]>> {
        if let Self::Each(weights) = self { weights.all(cx).map(Some) } else { Ok(None) }
    }

    pub fn gather(&self, cx: &Context, rows: &[u32]) -> Result<Self> {
        let Some(all) = self.each(cx)? else { return Ok(self.clone()) };
        Ok(Self::stored(Buffer::collect(cx, rows.iter().map(|&row| all[row as usize]))?))
    }
}

#[derive(Clone)]
pub struct Rows<W> {
    pub relation: Relation,
    pub weights: Weights<W>,
    /// Whether it is known that no row is stored twice.
    pub distinct: bool,
}

/// A trie with the weight of each leaf, unless all weigh one.
#[derive(Clone)]
pub struct Index<W> {
    pub trie: Arc<Trie>,
    pub weights: Option<Arc<Buffer<W>>>,
}

impl<W: Weight> Rows<W> {
    /// The columns of `vars`. Rows that then agree are one row of a set, and otherwise add up.
    pub fn project(&self, vars: VarSet) -> Self {
        Self { relation: self.relation.project(vars), weights: self.weights.clone(), distinct: false }
    }

    pub fn gather(&self, cx: &Context, rows: &[u32]) -> Result<Self> {
        let weights = self.weights.gather(cx, rows)?;
        Ok(Self { relation: self.relation.gather(cx, rows, VarSet::EMPTY)?, weights, distinct: self.distinct })
    }

    /// Indexes the projection on `order`.
    pub fn index(&self, cx: &Context, order: &[VarId]) -> Result<Index<W>> {
        let trie = self.relation.trie(cx, order)?;
        let each = match &self.weights {
            Weights::Each(weights) => Some(weights.all(cx)?),
            Weights::Multiset if trie.len() < self.relation.len => None,
            Weights::Multiset | Weights::Set => return Ok(Index { trie, weights: None }),
        };
        let columns: Vec<&[u32]> = order.iter().map(|&var| &self.relation.column(var).codes[..]).collect();
        let mut weights = Buffer::filled(cx, trie.len(), W::ZERO)?;
        cx.strides(0..self.relation.len, |rows| {
            for (row, leaf) in rows.filter_map(|row| Some((row, trie.find(|level| columns[level][row])?))) {
                weights[leaf] = weights[leaf].add(each.map_or(W::ONE, |each| each[row]));
            }
            Ok(())
        })?;
        Ok(Index { trie, weights: Some(Arc::new(weights)) })
    }

    /// The same weighted relation, with each row stored once.
    pub fn deduplicated(self, cx: &Context) -> Result<Self> {
        if self.distinct || self.relation.has_evident_key(cx)? {
            return Ok(Self { distinct: true, ..self });
        }
        let order = self.relation.by_selectivity(cx)?;
        let Index { trie, weights } = self.index(cx, &order)?;
        if trie.len() == self.relation.len {
            return Ok(Self { distinct: true, ..self });
        }
        let column = |(level, &var): (usize, &VarId)| {
            let old = self.relation.column(var);
            Ok((var, Column::new(trie.column(cx, level)?, old.domain, Nulls::possible_if(old.nullable))))
        };
        let relation =
            Relation { columns: order.iter().enumerate().map(column).collect::<Result<_>>()?, len: trie.len() };
        Ok(Self { relation, weights: weights.map_or(Weights::Set, Weights::stored), distinct: true })
    }

    /// A relation of one column as an array over its domain.
    fn to_unary(&self, cx: &Context) -> Result<Unary<W>> {
        let column = &self.relation.columns[0].1;
        let each = match &self.weights {
            Weights::Each(weights) => Some(weights.all(cx)?),
            Weights::Multiset if !column.is_unique(cx)? => None,
            Weights::Multiset | Weights::Set => return Ok(Unary::Set(Arc::new(column.support(cx)?.copy(cx)?))),
        };
        let mut weights = Buffer::filled(cx, column.domain, W::ZERO)?;
        let (codes, sums) = (&column.codes[..], &mut weights[..]);
        cx.strides(0..codes.len(), |rows| {
            for row in rows {
                let sum = &mut sums[codes[row] as usize];
                *sum = sum.add(each.map_or(W::ONE, |each| each[row]));
            }
            Ok(())
        })?;
        Ok(Unary::Weighted(Arc::new(weights)))
    }
}

/// A weight for each code of one variable.
#[derive(Clone)]
pub enum Unary<W> {
    Set(Arc<BitSet>),
    Weighted(Arc<Buffer<W>>),
}

impl<W: Weight> Unary<W> {
    #[inline]
    pub fn weight(&self, code: u32) -> W {
        match self {
            Self::Set(codes) => W::of(usize::from(codes.contains(code))),
            Self::Weighted(weights) => weights[code as usize],
        }
    }
}

#[derive(Clone)]
pub enum Factor<W> {
    Scalar(W),
    Unary { var: VarId, domain: usize, values: Unary<W> },
    Rows(Rows<W>),
}

impl<W: Weight> Factor<W> {
    pub fn new(relation: Relation, weights: Weights<W>) -> Self {
        if !relation.columns.is_empty() {
            return Self::Rows(Rows { relation, weights, distinct: false });
        }
        Self::Scalar(match weights {
            Weights::Set => W::of(relation.len.min(1)),
            Weights::Multiset => W::of(relation.len),
            Weights::Each(weights) => weights.total(),
        })
    }

    pub fn vars(&self) -> VarSet {
        match self {
            Self::Scalar(_) => VarSet::EMPTY,
            Self::Unary { var, .. } => VarSet::of(*var),
            Self::Rows(rows) => rows.relation.vars(),
        }
    }

    /// Whether a row may weigh more than one.
    pub fn is_weighted(&self) -> bool {
        !matches!(self, Self::Unary { values: Unary::Set(_), .. } | Self::Rows(Rows { weights: Weights::Set, .. }))
    }

    /// The number of rows stored.
    pub fn len(&self) -> usize {
        match self {
            Self::Scalar(weight) => usize::from(!weight.is_zero()),
            Self::Unary { values: Unary::Set(codes), .. } => codes.count(),
            Self::Unary { values: Unary::Weighted(weights), .. } => weights.iter().filter(|w| !w.is_zero()).count(),
            Self::Rows(rows) => rows.relation.len,
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Scalar(_) => 0,
            Self::Unary { values: Unary::Set(codes), .. } => codes.words.bytes(),
            Self::Unary { values: Unary::Weighted(weights), .. } => weights.bytes(),
            Self::Rows(Rows { relation, weights, .. }) => {
                let weights = if let Weights::Each(weights) = weights { weights.bytes() } else { 0 };
                weights + relation.columns.iter().map(|(_, column)| column.codes.bytes()).sum::<usize>()
            }
        }
    }

    /// The factor in the form that is quickest to look up: as an array if it has one variable.
    pub fn into_lookup(self, cx: &Context) -> Result<Self> {
        match &self {
            Self::Rows(rows) if rows.relation.columns.len() == 1 => {
                let (var, column) = &rows.relation.columns[0];
                Ok(Self::Unary { var: *var, domain: column.domain, values: rows.to_unary(cx)? })
            }
            _ => Ok(self),
        }
    }

    /// The factor in the form that can be enumerated.
    pub fn to_rows(&self, cx: &Context) -> Result<Rows<W>> {
        let (columns, len, weights) = match self {
            Self::Rows(rows) => return Ok(rows.clone()),
            Self::Scalar(weight) => (vec![], self.len(), Weights::stored(Buffer::filled(cx, self.len(), *weight)?)),
            Self::Unary { var, domain, values } => {
                let (codes, weights) = match values {
                    Unary::Set(codes) => (codes.codes(cx)?, Weights::Set),
                    Unary::Weighted(all) => {
                        let mut codes = Buffer::collect(cx, 0..*domain as u32)?;
                        codes.retain(|code| !all[code as usize].is_zero());
                        let weights = Buffer::collect(cx, codes.iter().map(|&code| all[code as usize]))?;
                        (codes, Weights::stored(weights))
                    }
                };
                let len = codes.len();
                (vec![(*var, Column::new(codes, *domain, Nulls::Possible))], len, weights)
            }
        };
        Ok(Rows { relation: Relation { columns, len }, weights, distinct: true })
    }
}
