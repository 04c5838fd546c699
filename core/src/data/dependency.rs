//! Whether one column of codes fixes another.

use itertools::izip;

use super::context::{Context, Result};
use super::memory::Buffer;
use super::selection::VECTOR;

/// The number of runs of equal keys, unless the value changes within one.
pub fn changes_with(cx: &Context, keys: &[u32], values: &[u32]) -> Result<Option<usize>> {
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
