//! Columns of codes, each bound to a variable.

use std::sync::Arc;

use itertools::Itertools;

use super::column::{Column, Nulls};
use super::context::{Context, Result};
use super::trie::Trie;
use crate::query::{VarId, VarSet};

#[derive(Clone)]
pub struct Relation {
    pub columns: Vec<(VarId, Arc<Column>)>,
    /// The number of rows, which a relation has even without columns.
    pub len: usize,
}

impl Relation {
    pub fn vars(&self) -> VarSet {
        self.columns.iter().map(|(var, _)| *var).collect()
    }

    pub fn column(&self, var: VarId) -> &Arc<Column> {
        &self.columns.iter().find(|(own, _)| *own == var).expect("plans only ask a relation for its own variables").1
    }

    /// The columns of `vars`, with duplicate rows left in.
    pub fn project(&self, vars: VarSet) -> Self {
        let vars = self.vars() & vars;
        Self { columns: vars.iter().map(|var| (var, Arc::clone(self.column(var)))).collect(), len: self.len }
    }

    /// The given rows, which have no NULL in the variables `not_null`.
    pub fn gather(&self, cx: &Context, rows: &[u32], not_null: VarSet) -> Result<Self> {
        let work = (rows.len() * self.columns.len()) as f64 / 4.0;
        let columns = cx.map(work, self.columns.iter().collect(), |(var, column)| {
            Ok((*var, column.gather(cx, rows, Nulls::possible_if(!not_null.contains(*var)))?))
        })?;
        Ok(Self { columns, len: rows.len() })
    }

    pub(crate) fn trie(&self, cx: &Context, order: &[VarId]) -> Result<Arc<Trie>> {
        Column::trie(cx, &order.iter().map(|&var| &**self.column(var)).collect::<Vec<_>>())
    }

    /// Whether one or two of the columns are seen to be a key, without sorting. No row is then stored twice.
    pub(crate) fn has_evident_key(&self, cx: &Context) -> Result<bool> {
        let columns = || self.columns.iter().map(|(_, column)| column);
        let is_unique = columns().try_fold(false, |found, column| Result::<_>::Ok(found || column.is_unique(cx)?))?;
        let mut pairs = columns().tuple_combinations().flat_map(|(a, b)| [(a, b), (b, a)]);
        pairs.try_fold(is_unique, |found, (a, b)| Ok(found || a.is_key_with(cx, b)?))
    }

    /// The variables with the most values first, which leaves the least to sort.
    pub(crate) fn by_selectivity(&self, cx: &Context) -> Result<Vec<VarId>> {
        let rank = |(var, column): &(VarId, Arc<Column>)| {
            let distinct = column.distinct(cx)?;
            Ok((std::cmp::Reverse(if column.starts_in_order() { 8 * distinct } else { distinct }), *var))
        };
        let mut ranked = self.columns.iter().map(rank).collect::<Result<Vec<_>>>()?;
        ranked.sort();
        Ok(ranked.into_iter().map(|(_, var)| var).collect())
    }
}
