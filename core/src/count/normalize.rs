//! Splitting a wide relation on a dependency that holds in its data.
//!
//! If x fixes y, then `r(x, y, z)` is exactly `r(x, y) ⋈ r(x, z)`. The first part has one row for each x, and the second
//! is narrow, so both are cheaper to index and to join than the whole.

use std::cmp::Reverse;

use crate::data::{Buffer, Context, Factor, Relation, Result, Rows, Weight, Weights};
use crate::eval::Problem;
use crate::query::{VarId, VarSet};

/// The fewest rows for each value of a column at which splitting on it is worth trying.
const REPEATS: usize = 4;
/// The columns of one relation that are tried.
const CANDIDATES: usize = 2;

/// Splits the factors that repay it. The part with the dependency becomes a new factor, after all others.
pub fn normalize<W: Weight>(cx: &Context, problem: &mut Problem<W>) -> Result<()> {
    for position in 0..problem.factors.len() {
        let Factor::Rows(rows) = problem.factors[position].clone() else { continue };
        let Some((key, fixed)) = dependency(cx, &rows.relation)? else { continue };
        // Whatever joins on both parts at once has the whole relation to cover it, and would be left in a cycle.
        let (graph, rest) = (problem.hypergraph(), rows.relation.vars() - fixed);
        if graph.edges().filter(|edge| edge.meets(fixed) && edge.meets(rest.without(key))).count() > 1 {
            continue;
        }
        let relation = one_row_each(cx, &rows.relation.project(fixed.with(key)), key)?;
        problem.factors.push(Factor::Rows(Rows { relation, weights: Weights::Set, distinct: true }));
        problem.factors[position] = Factor::Rows(Rows { relation: rows.relation.project(rest), ..rows });
    }
    Ok(())
}

/// A variable whose values repeat, and the others that it fixes.
fn dependency(cx: &Context, relation: &Relation) -> Result<Option<(VarId, VarSet)>> {
    if relation.columns.len() < 3 {
        return Ok(None);
    }
    let work = (relation.len * relation.columns.len()) as f64 / 4.0;
    let mut keys =
        cx.map(work, relation.columns.iter().collect(), |(var, column)| Ok((Reverse(column.distinct(cx)?), *var)))?;
    keys.retain(|(Reverse(distinct), _)| REPEATS * distinct <= relation.len);
    keys.sort();
    for (_, key) in keys.into_iter().take(CANDIDATES) {
        let mut fixed = VarSet::EMPTY;
        for (var, column) in relation.columns.iter().filter(|(var, _)| *var != key) {
            if relation.column(key).fixes(cx, column)? {
                fixed = fixed.with(*var);
            }
        }
        if !fixed.is_empty() {
            return Ok(Some((key, fixed)));
        }
    }
    Ok(None)
}

fn one_row_each(cx: &Context, relation: &Relation, key: VarId) -> Result<Relation> {
    let column = relation.column(key);
    let mut row_of = Buffer::filled(cx, column.domain, u32::MAX)?;
    cx.strides(0..relation.len, |rows| {
        rows.for_each(|row| row_of[column.codes[row] as usize] = row as u32);
        Ok(())
    })?;
    row_of.retain(|row| row != u32::MAX);
    relation.gather(cx, &row_of, VarSet::EMPTY)
}
