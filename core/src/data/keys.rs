//! One column that stands for several.

use std::sync::Arc;

use itertools::Itertools;

use super::column::{Column, Nulls};
use super::context::{Context, Result};
use super::memory::Buffer;
use super::relation::Relation;
use crate::query::VarSet;

/// Codes are combined by arithmetic if the result has at most this many for each row.
const SPARSENESS: usize = 4;

/// A column for each relation, in which rows have the same code if they agree on `vars`. A row that agrees with no row
/// of the first relation has a code that none there has.
pub fn keys(cx: &Context, relations: &[&Relation], vars: VarSet) -> Result<Vec<Arc<Column>>> {
    if let Ok(var) = vars.iter().exactly_one() {
        return Ok(relations.iter().map(|relation| Arc::clone(relation.column(var))).collect());
    }
    let (first, rows) = (relations[0], relations.iter().map(|relation| relation.len).sum::<usize>());
    let combinations = vars.iter().fold(1usize, |product, var| product.saturating_mul(first.column(var).domain));
    if combinations <= (SPARSENESS * rows).clamp(1, u32::MAX as usize - 2) {
        return cx.map(rows as f64 / 4.0, relations.to_vec(), |relation| {
            let mut codes = Buffer::filled(cx, relation.len, 0u32)?;
            // The variable with the fewest values is the likeliest to come in runs, which then stay in one part of an array.
            for column in vars.iter().map(|var| relation.column(var)).sorted_by_key(|column| column.domain) {
                cx.check()?;
                let domain = column.domain as u32;
                codes.iter_mut().zip(column.codes.iter()).for_each(|(key, code)| *key = *key * domain + code);
            }
            Ok(Column::new(codes, combinations, Nulls::Possible))
        });
    }
    let order = first.project(vars).by_selectivity(cx)?;
    let trie = first.trie(cx, &order)?;
    cx.map(rows as f64, relations.to_vec(), |relation| {
        let columns = order.iter().map(|&var| &relation.column(var).codes[..]).collect_vec();
        let key = |row: usize| trie.find(|level| columns[level][row]).map_or(0, |leaf| leaf as u32 + 1);
        let mut codes = Buffer::with_capacity(cx, relation.len)?;
        cx.strides(0..relation.len, |rows| codes.extend(rows.map(key)))?;
        Ok(Column::new(codes, trie.len() + 1, Nulls::Possible))
    })
}
