//! Choosing rows, a vector at a time.

use super::context::{Context, Result};
use super::memory::Buffer;

/// The rows that a filter sees at once: few enough for their numbers to stay in the first-level cache.
pub const VECTOR: usize = 2048;

/// The numbers of the rows below `len` that `filter` retains. It is given them a vector at a time.
pub fn select(cx: &Context, len: usize, filter: impl Fn(&mut Buffer<u32>)) -> Result<Buffer<u32>> {
    let (mut selected, mut rows) = (Buffer::new(cx), Buffer::new(cx));
    for start in (0..len).step_by(VECTOR) {
        cx.check()?;
        rows.clear();
        rows.extend(start as u32..len.min(start + VECTOR) as u32)?;
        filter(&mut rows);
        selected.extend_from_slice(&rows)?;
    }
    Ok(selected)
}
