//! Whether one column of codes fixes another, and whether two have a row twice.

use itertools::izip;

use super::bitset::BitSet;
use super::buckets::sort;
use super::context::{Context, Result};
use super::memory::Buffer;
use super::selection::VECTOR;

/// The number of runs of equal keys, if `follows` holds of each value in a run and the one before it.
pub fn runs_where(
    cx: &Context,
    keys: &[u32],
    values: &[u32],
    follows: impl Fn(&u32, &u32) -> bool,
) -> Result<Option<usize>> {
    let mut runs = keys.len().min(1);
    for start in (1..keys.len()).step_by(VECTOR) {
        cx.check()?;
        let (rows, before) = (start..keys.len().min(start + VECTOR), start - 1..);
        let (mut changes, mut breaks) = (0u32, 0u32);
        for (key, last_key, value, last_value) in
            izip!(&keys[rows.clone()], &keys[before.clone()], &values[rows], &values[before])
        {
            changes += u32::from(key != last_key);
            breaks |= u32::from((key == last_key) & !follows(value, last_value));
        }
        if breaks > 0 {
            return Ok(None);
        }
        runs += changes as usize;
    }
    Ok(Some(runs))
}

pub fn is_function(cx: &Context, keys: usize, values: &[u32], key: impl Fn(usize) -> usize) -> Result<bool> {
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

/// Whether the runs of each of `domain` keys have no value in common, given that the values ascend within a run.
pub fn runs_are_apart(cx: &Context, keys: &[u32], values: &[u32], domain: usize) -> Result<bool> {
    let (mut seen, mut broken, mut starts) = (BitSet::new(cx, domain)?, BitSet::new(cx, domain)?, Buffer::new(cx));
    cx.strides(0..keys.len(), |rows| {
        starts.clear();
        starts.extend(rows.start as u32..rows.end as u32)?;
        starts.retain(|row| row == 0 || keys[row as usize] != keys[row as usize - 1]);
        let again = starts.iter().map(|&row| keys[row as usize]).filter(|&key| !seen.insert(key));
        again.for_each(|key| _ = broken.insert(key));
        Ok(())
    })?;
    let mut pairs = Buffer::new(cx);
    cx.strides(0..keys.len(), |rows| {
        rows.filter(|&row| broken.contains(keys[row])).try_for_each(|row| pairs.push((keys[row], values[row])))
    })?;
    sort(cx, &mut pairs, &Ord::cmp)?;
    Ok(pairs.is_sorted_by(|a, b| a < b))
}
