//! Outer joins as inner joins: the optional side gets one more row for each key that it has no match for.

use std::sync::Arc;

use super::column::{Column, NULL, Nulls};
use super::context::{Context, Error, Result};
use super::factor::{Rows, Weights};
use super::memory::Buffer;
use super::relation::Relation;
use super::selection::select;
use super::weight::Count;
use crate::query::{VarId, VarSet};

/// What a column of a padded table holds in the added rows.
pub enum PadWith {
    /// The unmatched values of this column of the preserved side.
    Key(Arc<Column>),
    Code(u32),
}

/// Whether NULL equals NULL in the keys of a join.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NullKeys {
    Match,
    Differ,
}

/// Pads `columns`, which have `len` rows, for a preserved side of `anchor_len` rows. Without that, it only drops the rows
/// whose NULL key would match one there. Returns the new columns and length.
pub fn pad(
    cx: &Context,
    (columns, len): (&[(Arc<Column>, PadWith)], usize),
    anchor_len: Option<usize>,
    null_keys: NullKeys,
) -> Result<(Vec<Arc<Column>>, usize)> {
    let numbered = || columns.iter().enumerate().map(|(position, (column, fill))| (VarId(position), column, fill));
    let anchor = numbered().filter_map(|(var, _, fill)| match fill {
        PadWith::Key(anchor) => Some((var, Arc::clone(anchor))),
        PadWith::Code(_) => None,
    });
    let anchor = Relation { columns: anchor.collect(), len: anchor_len.unwrap_or(0) };
    let mut own = Relation { columns: numbered().map(|(var, column, _)| (var, Arc::clone(column))).collect(), len };
    let keys: Vec<&[u32]> = anchor.vars().iter().map(|var| &own.column(var).codes[..]).collect();
    if null_keys == NullKeys::Differ
        && anchor.columns.iter().any(|(var, theirs)| theirs.nullable && own.column(*var).nullable)
    {
        let rows = select(cx, len, |rows| keys.iter().for_each(|key| rows.retain(|row| key[row as usize] != NULL)))?;
        own = own.gather(cx, &rows, anchor.vars())?;
    }

    if anchor_len.is_none() {
        return Ok((own.columns.into_iter().map(|(_, column)| column).collect(), own.len));
    }
    let missing = unmatched(cx, &anchor, &own)?;
    let len = own.len + missing.len;
    u32::try_from(len).map_err(|_| Error::TooLarge)?;
    let padded = numbered().map(|(var, _, fill)| {
        let column = own.column(var);
        let mut codes = Buffer::with_capacity(cx, len)?;
        codes.extend_from_slice(&column.codes)?;
        match fill {
            PadWith::Key(_) => codes.extend_from_slice(&missing.column(var).codes)?,
            PadWith::Code(code) => codes.lengthen(len, *code)?,
        }
        let nullable = column.nullable || codes[own.len..].contains(&NULL);
        Ok(Column::new(codes, column.domain, Nulls::possible_if(nullable)))
    });
    Ok((padded.collect::<Result<_>>()?, len))
}

/// The distinct rows of `anchor` that `own` lacks.
fn unmatched(cx: &Context, anchor: &Relation, own: &Relation) -> Result<Relation> {
    let order: Vec<VarId> = anchor.vars().iter().collect();
    match order[..] {
        [] => Ok(Relation { columns: vec![], len: usize::from(anchor.len > 0 && own.len == 0) }),
        [var] => {
            let (column, matched) = (anchor.column(var), own.column(var).support(cx)?);
            let mut codes = column.support(cx)?.codes(cx)?;
            codes.retain(|code| !matched.contains(code));
            Ok(Relation { len: codes.len(), columns: vec![(var, Column::new(codes, column.domain, Nulls::Possible))] })
        }
        _ => {
            let matched = own.trie(cx, &order)?;
            let keys: Vec<&[u32]> = order.iter().map(|&var| &anchor.column(var).codes[..]).collect();
            let lacks = |row: u32| matched.find(|level| keys[level][row as usize]).is_none();
            let relation = anchor.gather(cx, &select(cx, anchor.len, |rows| rows.retain(lacks))?, VarSet::EMPTY)?;
            Ok(Rows::<Count> { relation, weights: Weights::Set, distinct: false }.deduplicated(cx)?.relation)
        }
    }
}
