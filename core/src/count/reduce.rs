//! Removing rows that are part of no answer.

use std::sync::Arc;

use crate::data::{BitSet, Context, Factor, NULL, Relation, Result, Rows, VECTOR, Weight, Weights, select};
use crate::query::{MAX_VARIABLES, VarSet};

/// Rounds of semi-joins. Each sweeps all atoms; later ones rarely remove enough to repay their cost.
const ROUNDS: usize = 4;
/// A relation is copied only if at most this share of its rows is left, since a copy no longer shares its indexes.
const WORTH_COPYING: f64 = 0.6;

/// For each table, the variables of `not_null` whose NULLs it must lose. One table for each variable is enough: the
/// NULLs of the others then join with nothing.
pub fn null_filters(tables: &[Relation], not_null: VarSet) -> Vec<VarSet> {
    let mut filters = vec![VarSet::EMPTY; tables.len()];
    for var in not_null.iter() {
        let holders = tables.iter().zip(&mut filters).filter(|(table, _)| table.vars().contains(var));
        if let Some((_, filter)) = holders.min_by_key(|(table, _)| (table.column(var).nullable, table.len)) {
            *filter = filter.with(var);
        }
    }
    filters
}

/// An atom's relation over `kept`, with the rows in which no variable of `not_null` is NULL and the columns of a
/// repeated variable agree.
pub fn bind<W: Weight>(
    cx: &Context,
    (table, weights): (&Relation, Weights<W>),
    not_null: VarSet,
    kept: VarSet,
) -> Result<Factor<W>> {
    let nullable = table.columns.iter().filter(|(var, column)| column.nullable && not_null.contains(*var));
    let nullable: Vec<&[u32]> = nullable.map(|(_, column)| &column.codes[..]).collect();
    let repeats = table.columns.iter().filter(|(var, column)| !Arc::ptr_eq(column, table.column(*var)));
    let repeats: Vec<_> = repeats.map(|(var, column)| (&column.codes[..], &table.column(*var).codes[..])).collect();
    let relation = table.project(kept);
    if nullable.is_empty() && repeats.is_empty() {
        return Ok(Factor::new(relation, weights));
    }
    let rows = select(cx, table.len, |rows| {
        nullable.iter().for_each(|codes| rows.retain(|row| codes[row as usize] != NULL));
        repeats.iter().for_each(|(a, b)| rows.retain(|row| a[row as usize] == b[row as usize]));
    })?;
    if rows.len() == table.len {
        return Ok(Factor::new(relation, weights));
    }
    Ok(Factor::new(relation.gather(cx, &rows, not_null)?, weights.gather(cx, &rows)?))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    Quick,
    /// Also removes rows that are too few to repay it.
    Thorough,
}

/// Semi-joins the factors with each other on single variables, and answers whether that removed rows.
pub fn reduce<W: Weight>(cx: &Context, factors: &mut [Factor<W>], effort: Effort) -> Result<bool> {
    let _span = tracing::debug_span!("reduce").entered();
    for round in 0..if effort == Effort::Thorough { ROUNDS + factors.len() } else { ROUNDS } {
        let all = factors.iter().map(|factor| factor.to_rows(cx)).collect::<Result<Vec<_>>>()?;
        let work = all.iter().map(|rows| rows.relation.len as f64).sum::<f64>();
        let columns: Vec<_> = all.iter().flat_map(|rows| &rows.relation.columns).collect();
        let supports = cx.map(work / 4.0, columns, |(var, column)| Ok((*var, column.support(cx)?)))?;
        let mut allowed: Vec<Option<BitSet>> = std::iter::repeat_with(|| None).take(MAX_VARIABLES).collect();
        for (var, support) in supports {
            match &mut allowed[var] {
                Some(allowed) => allowed.intersect(support),
                unset => *unset = Some(support.copy(cx)?),
            }
        }
        let reduced = cx.map(work / 2.0, all.iter().collect(), |rows| restrict(cx, rows, &allowed, effort))?;
        if reduced.iter().all(Option::is_none) {
            return Ok(round > 0);
        }
        for (factor, rows) in factors.iter_mut().zip(reduced) {
            if let Some(rows) = rows {
                *factor = Factor::Rows(rows);
            }
        }
    }
    Ok(true)
}

/// The rows whose codes are all allowed, if a sample says that they are worth copying.
fn restrict<W: Weight>(
    cx: &Context,
    rows: &Rows<W>,
    allowed: &[Option<BitSet>],
    effort: Effort,
) -> Result<Option<Rows<W>>> {
    let relation = &rows.relation;
    // NULL can be a hub, on which two relations would join before a third rules it out.
    let (mut filters, mut has_hub) = (vec![], false);
    for (var, column) in &relation.columns {
        if let Some(allowed) = &allowed[var.0]
            && allowed.count() < column.distinct(cx)?
        {
            filters.push((&column.codes[..], allowed));
            has_hub |= column.support(cx)?.contains(NULL) && !allowed.contains(NULL);
        }
    }
    let passes = |row: usize| filters.iter().all(|(codes, allowed)| allowed.contains(codes[row]));
    let sample = (0..relation.len).step_by(relation.len / 512 + 1);
    let promising = effort == Effort::Thorough
        || has_hub
        || relation.len < VECTOR
        || (sample.clone().filter(|&row| passes(row)).count() as f64) < WORTH_COPYING * sample.len() as f64;
    if filters.is_empty() || !promising {
        return Ok(None);
    }
    let kept = select(cx, relation.len, |rows| {
        filters.iter().for_each(|(codes, allowed)| rows.retain(|row| allowed.contains(codes[row as usize])));
    })?;
    rows.gather(cx, &kept).map(Some)
}
