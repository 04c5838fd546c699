//! A bag of two variables that sums over the distinct values of one: `COUNT(DISTINCT x) … GROUP BY g`.
//!
//! Its pairs are the rows of one relation, or come of looking one variable up through a key of another:
//!
//! ```sql
//! SELECT p.category, COUNT(DISTINCT s.buyer) FROM sales s JOIN products p ON p.id = s.product GROUP BY 1
//! ```
//!
//! Either way there are no more pairs than rows, and to find the repeats among them takes no sorting.

mod sums;

use std::sync::Arc;

use itertools::Itertools;

use self::sums::{PairColumn, Pairs};
use crate::data::{Buffer, Column, Context, Factor, Relation, Result, Unary, Weight};
use crate::eval::inputs::BagInputs;
use crate::query::{VarId, VarSet};

/// A bit for each of this many pairs stays in cache, and a scan removes repeats fastest that way.
const FEW_PAIRS: f64 = (1 << 22) as f64;

/// Sums a variable out of `bag`, if it has that form, and leaves a bag that a scan can finish. `streamed` are the joins
/// below it, which are then done. Gives the number of distinct pairs.
pub fn sum_out<W: Weight>(cx: &Context, bag: &mut BagInputs<W>, streamed: &[BagInputs<W>]) -> Result<Option<u64>> {
    let (eliminated, tested) = (bag.vars - bag.output, bag.conditions.iter().map(|own| own.vars()).collect::<VarSet>());
    if bag.existential || bag.vars.len() != 2 || eliminated.is_subset(tested) {
        return Ok(None);
    }
    let mut inputs = bag.inputs.clone();
    let wide = inputs.extract_if(.., |input| input.vars().len() > 1).collect_vec();
    let columns = match (&wide[..], streamed) {
        ([Factor::Rows(rows)], []) if !W::IDEMPOTENT && !wide[0].is_weighted() && !rows.distinct => {
            let pairs = rows.relation.columns.iter().map(|(_, column)| column.domain as f64).product::<f64>();
            let is_dense = pairs <= FEW_PAIRS.min(rows.relation.len as f64);
            (!is_dense && !rows.relation.has_evident_key(cx)?)
                .then(|| bag.vars.iter().map(|var| stored(&rows.relation, var)).collect())
        }
        ([], [join]) if join.output == bag.vars => through_key(cx, join, &mut inputs)?,
        _ => None,
    };
    let Some(mut columns): Option<Vec<_>> = columns else { return Ok(None) };

    // Few groups make the fewest buckets.
    columns.sort_by_key(|(var, column)| ((eliminated - tested).contains(*var), column.domain));
    let Some(((group, groups), (value, values))) = columns.into_iter().collect_tuple() else { return Ok(None) };
    let weights = inputs.extract_if(.., |input| input.vars().contains(value)).map(|input| unary(cx, input));
    let weights: Vec<_> = weights.flatten_ok().try_collect()?;
    let (domain, both) = (groups.domain, Pairs { groups, values });
    let (sums, pairs) = both.sums(cx, &weights)?;
    // Other atoms of the same table can then be scanned.
    if pairs == both.values.rows.codes.len() as u64 {
        both.groups.rows.note_key_with(&both.values.rows);
    }
    inputs.push(Factor::Unary { var: group, domain, values: Unary::Weighted(Arc::new(sums)) });
    (bag.vars, bag.inputs) = (VarSet::of(group), inputs);
    Ok(Some(pairs))
}

fn stored(relation: &Relation, var: VarId) -> (VarId, PairColumn) {
    let rows = Arc::clone(relation.column(var));
    (var, PairColumn { domain: rows.domain, rows, through: None })
}

fn unary<W: Weight>(cx: &Context, input: Factor<W>) -> Result<Option<Unary<W>>> {
    Ok(if let Factor::Unary { values, .. } = input.into_lookup(cx)? { Some(values) } else { None })
}

/// The pairs of `join`, if it joins two relations on a variable that fixes the other one of the smaller. What it asks of
/// the variables of the pairs is added to `inputs`.
fn through_key<W: Weight>(
    cx: &Context,
    join: &BagInputs<W>,
    inputs: &mut Vec<Factor<W>>,
) -> Result<Option<Vec<(VarId, PairColumn)>>> {
    let is_plain = join.existential && join.conditions.is_empty() && !join.inputs.iter().any(Factor::is_weighted);
    let Some(key) = (join.vars - join.output).iter().exactly_one().ok().filter(|_| is_plain) else { return Ok(None) };
    let (wide, narrow): (Vec<_>, Vec<_>) = join.inputs.iter().partition(|input| input.vars().len() > 1);
    let Some((Factor::Rows(small), Factor::Rows(large))) =
        wide.into_iter().sorted_by_key(|own| own.len()).collect_tuple()
    else {
        return Ok(None);
    };
    let (small, large) = (&small.relation, &large.relation);
    let other = |relation: &Relation| relation.vars().without(key).iter().exactly_one().ok();
    let Some((looked_up, own)) = other(small).zip(other(large)).filter(|(a, b)| a != b) else { return Ok(None) };
    let (keys, values) = (small.column(key), small.column(looked_up));
    if !keys.fixes(cx, values)? {
        return Ok(None);
    }

    let mut table = lookup_table(cx, keys, values)?;
    for input in narrow.into_iter().cloned() {
        if !input.vars().contains(key) {
            inputs.push(input);
        } else if let Some(allowed) = unary(cx, input)? {
            let dropped = table.iter_mut().zip(0..).filter(|(_, code)| allowed.weight(*code).is_zero());
            dropped.for_each(|(value, _)| *value = values.domain as u32);
        }
    }
    let column = PairColumn { rows: Arc::clone(large.column(key)), through: Some(table), domain: values.domain };
    Ok(Some(vec![stored(large, own), (looked_up, column)]))
}

/// The value of each key, or one beyond their domain if it has none.
fn lookup_table(cx: &Context, keys: &Column, values: &Column) -> Result<Buffer<u32>> {
    let mut table = Buffer::filled(cx, keys.domain, values.domain as u32)?;
    cx.strides(0..keys.codes.len(), |rows| {
        keys.codes[rows.clone()].iter().zip(&values.codes[rows]).for_each(|(&key, &value)| table[key as usize] = value);
        Ok(())
    })?;
    Ok(table)
}
