//! Degrees, measured on the data.

use crate::data::{Buffer, Context, Relation, Result, is_function};
use crate::decompose::Degree;
use crate::query::{VarId, VarSet};

/// Whether rows that agree on `key` agree on `var`. The answer is exact: a count will rely on it.
pub fn fixes(cx: &Context, relation: &Relation, key: VarSet, var: VarId) -> Result<bool> {
    for column in key.iter().map(|var| relation.column(var)) {
        if column.is_unique(cx)? {
            return Ok(true);
        }
    }
    let (values, mut combinations) = (relation.column(var), 1.0);
    for column in key.iter().map(|var| relation.column(var)) {
        if column.fixes(cx, values)? {
            return Ok(true);
        }
        combinations *= column.distinct(cx)? as f64;
    }
    if key.len() < 2 || combinations < values.distinct(cx)? as f64 {
        return Ok(false);
    }
    let order = relation.project(key).by_selectivity(cx)?;
    let trie = relation.trie(cx, &order)?;
    let keys: Vec<&[u32]> = order.iter().map(|&var| &relation.column(var).codes[..]).collect();
    Ok(trie.len() == relation.len
        || is_function(cx, trie.len(), &values.codes, |row| trie.find(|level| keys[level][row]).unwrap_or_default())?)
}

/// An upper bound on the degree of `var` given `key`, from the rows per value of the key's most selective variable.
pub fn measure(cx: &Context, relation: &Relation, key: VarSet, var: VarId) -> Result<Degree> {
    let witnesses = relation.column(var).distinct(cx)?.max(1);
    let columns = key.iter().map(|var| relation.column(var)).map(|column| Ok((column.distinct(cx)?, column)));
    let Some((keys, column)) = columns.collect::<Result<Vec<_>>>()?.into_iter().max_by_key(|(distinct, _)| *distinct)
    else {
        return Ok(Degree { max: witnesses, mean: witnesses as f64, sets_per_witness: 1.0 });
    };
    let mut degrees = Buffer::filled(cx, column.domain, 0u32)?;
    cx.strides(0..relation.len, |rows| {
        column.codes[rows].iter().for_each(|&code| degrees[code as usize] += 1);
        Ok(())
    })?;
    let (mut histogram, mut large, mut max) = ([0usize; 32], 0, 1);
    for degree in degrees.iter().map(|&degree| (degree as usize).min(witnesses)) {
        max = max.max(degree);
        match histogram.get_mut(degree) {
            Some(count) => *count += 1,
            None => large += degree,
        }
    }
    // The keys of degree d have at most "witnesses choose d" different witness sets between them.
    let (mut subsets, mut rows, mut rows_in_sets) = (1.0, large as f64, large as f64);
    for (degree, &count) in histogram.iter().enumerate().skip(1) {
        subsets *= (witnesses + 1).saturating_sub(degree) as f64 / degree as f64;
        rows += (degree * count) as f64;
        rows_in_sets += degree as f64 * subsets.min(count as f64);
    }
    Ok(Degree { max, mean: rows / keys.max(1) as f64, sets_per_witness: rows_in_sets / witnesses as f64 })
}
