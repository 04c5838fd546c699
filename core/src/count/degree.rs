//! Degrees, measured on the data.

use itertools::izip;

use super::reduce::VECTOR;
use super::{Buffer, Context, Relation, Result};
use crate::decompose::Degree;
use crate::query::{VarId, VarSet};

/// Whether rows that agree on `key` agree on `var`. The answer is exact: a count will rely on it.
pub(super) fn fixes(cx: &Context, relation: &Relation, key: VarSet, var: VarId) -> Result<bool> {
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

/// The number of runs of equal keys, unless the value changes within one.
pub(super) fn changes_with(cx: &Context, keys: &[u32], values: &[u32]) -> Result<Option<usize>> {
    let mut runs = keys.len().min(1);
    for start in (1..keys.len()).step_by(VECTOR) {
        cx.check()?;
        let (rows, before) = (start..keys.len().min(start + VECTOR), start - 1..);
        let (mut changes, mut breaks) = (0u32, 0u32);
        for (key, last_key, value, last_value) in
            izip!(&keys[rows.clone()], &keys[before.clone()], &values[rows], &values[before])
        {
            changes += u32::from(key != last_key);
            breaks |= u32::from((key == last_key) & (value != last_value));
        }
        if breaks > 0 {
            return Ok(None);
        }
        runs += changes as usize;
    }
    Ok(Some(runs))
}

pub(super) fn is_function(cx: &Context, keys: usize, values: &[u32], key: impl Fn(usize) -> usize) -> Result<bool> {
    // Each key's value plus one, or zero until it is seen.
    let mut buffer = Buffer::filled(cx, keys, 0u32)?;
    let (seen, mut holds) = (&mut buffer[..], true);
    cx.strides(0..values.len(), |mut rows| {
        holds = holds
            && rows.all(|row| {
                let (seen, value) = (&mut seen[key(row)], values[row] + 1);
                *seen == value || std::mem::replace(seen, value) == 0
            });
        Ok(())
    })?;
    Ok(holds)
}

/// An upper bound on the degree of `var` given `key`, from the rows per value of the key's most selective variable.
pub(super) fn measure(cx: &Context, relation: &Relation, key: VarSet, var: VarId) -> Result<Degree> {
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
