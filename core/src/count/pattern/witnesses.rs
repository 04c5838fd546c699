//! Differences on an existential variable, which cannot be subtracted. Of k + 1 different witnesses, one differs from any
//! k values, so the others can go.

use itertools::Itertools;

use crate::data::{Column, Context, Factor, Nulls, Relation, Result, Rows, Weight, Weights, select};
use crate::eval::Problem;
use crate::query::{VarId, VarSet};

/// Keeps a few witnesses for each key, of each variable that one atom has to itself and that only differences read.
pub fn keep_few_witnesses<W: Weight>(cx: &Context, problem: &mut Problem<W>) -> Result<()> {
    if problem.conditions.is_empty() {
        return Ok(());
    }
    let graph = problem.hypergraph();
    for var in graph.existential().iter() {
        let readers = problem.conditions.iter().filter(|own| own.vars().contains(var)).collect_vec();
        let only_differs = readers.iter().all(|own| own.difference(graph.vars(), VarSet::EMPTY).is_some());
        let holder = problem.factors.iter_mut().filter(|factor| factor.vars().contains(var)).exactly_one();
        if let (Ok(Factor::Rows(rows @ Rows { weights: Weights::Set, .. })), 1.., true) =
            (holder, readers.len(), only_differs)
        {
            // One more, since the first may be NULL.
            thin_out(cx, rows, var, readers.len() + 2)?;
        }
    }
    Ok(())
}

fn thin_out<W>(cx: &Context, rows: &mut Rows<W>, var: VarId, most: usize) -> Result<()> {
    let relation = &rows.relation;
    let keys = relation.project(relation.vars().without(var));
    let fewest = keys.columns.iter().map(|(_, column)| column.distinct(cx)).fold_ok(1, usize::max)?;
    if relation.len <= fewest * most {
        return Ok(());
    }
    let order = [keys.by_selectivity(cx)?, vec![var]].concat();
    let trie = relation.trie(cx, &order)?;
    let sorted: Vec<_> = (0..order.len()).map(|level| trie.column(cx, level)).try_collect()?;
    let is_early =
        |row: usize| row < most || sorted[..order.len() - 1].iter().any(|codes| codes[row] != codes[row - most]);
    let kept = select(cx, trie.len(), |rows| rows.retain(|row| is_early(row as usize)))?;
    let columns = order.into_iter().zip(sorted).map(|(var, codes)| {
        let old = relation.column(var);
        (var, Column::new(codes, old.domain, Nulls::possible_if(old.nullable)))
    });
    let all = Relation { columns: columns.collect(), len: trie.len() };
    (rows.relation, rows.distinct) = (all.project(all.vars()).gather(cx, &kept, VarSet::EMPTY)?, true);
    Ok(())
}
