//! Numbers values in their order, by sorting them.

use super::buckets::{Codes, sort_buckets};
use super::context::{Context, Result};
use super::distribute::distribute;
use super::memory::Buffer;

/// The most bits by which values are put in buckets. The ends of that many buckets stay in cache.
const BUCKET_BITS: u32 = 11;

/// The position of each value among the distinct ones, counting from 1, and those in ascending order.
pub fn ranks(cx: &Context, values: Buffer<u64>) -> Result<(Buffer<u32>, Buffer<u64>)> {
    let shift = (u64::BITS - values.iter().max().map_or(0, |most| most.leading_zeros())).saturating_sub(BUCKET_BITS);
    let mut ranks = Buffer::collect(cx, values.iter().map(|value| (value >> shift) as u32))?;
    let buckets = Codes { codes: &ranks, domain: 1 << BUCKET_BITS };
    let (offsets, mut sorted) = distribute(cx, &buckets, |row| (values[row], row as u32))?;
    sort_buckets(cx, &offsets, &mut sorted, |a, b| a.0.cmp(&b.0))?;

    let (mut distinct, mut len, mut last) = (values, 0, None);
    let (slots, known) = (&mut ranks[..], &mut distinct[..]);
    cx.strides(0..sorted.len(), |part| {
        for &(value, row) in &sorted[part] {
            len += usize::from(last.replace(value) != Some(value));
            (known[len - 1], slots[row as usize]) = (value, len as u32);
        }
        Ok(())
    })?;
    distinct.truncate(len);
    Ok((ranks, distinct))
}
