//! Sorts texts by a few bytes at a time. To compare them whole would miss the cache twice for each comparison, and go
//! over the prefix that they share each time.

use super::buckets::sort;
use super::context::{Context, Result};
use super::memory::Buffer;

/// The bytes of a text in one key. The last byte of the key says how many there are, or is greater if more follow.
const WIDTH: usize = 7;

/// The `codes` in the ascending order of their `text`.
pub fn sort_texts<'a>(
    cx: &Context,
    codes: impl ExactSizeIterator<Item = u32>,
    text: impl Fn(u32) -> &'a [u8],
) -> Result<Buffer<u32>> {
    let mut items = Buffer::collect(cx, codes.map(|code| (0, code)))?;
    // Runs of items whose texts agree up to some depth.
    let mut open = Buffer::filled(cx, 1, (0..items.len(), 0))?;
    while let Some((run, depth)) = open.last().cloned() {
        open.truncate(open.len() - 1);
        cx.strides(run.clone(), |part| {
            items[part].iter_mut().for_each(|(key, code)| *key = key_of(&text(*code)[depth..]));
            Ok(())
        })?;
        sort(cx, &mut items[run.clone()], &|a, b| a.0.cmp(&b.0))?;
        let mut start = run.start;
        for tied in items[run].chunk_by(|a, b| a.0 == b.0) {
            if tied.len() > 1 && tied[0].0 as u8 > WIDTH as u8 {
                open.push((start..start + tied.len(), depth + WIDTH))?;
            }
            start += tied.len();
        }
    }
    Buffer::collect(cx, items.iter().map(|&(_, code)| code))
}

fn key_of(text: &[u8]) -> u64 {
    let mut key = [0; WIDTH + 1];
    match text.first_chunk() {
        Some(first) => key = *first,
        None => key[..text.len()].copy_from_slice(text),
    }
    key[WIDTH] = text.len().min(WIDTH + 1) as u8;
    u64::from_be_bytes(key)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use itertools::Itertools;

    use super::*;
    use crate::data::Unlimited;

    #[test]
    fn texts_with_shared_prefixes_and_zeros_are_in_the_order_of_their_bytes() {
        let (cx, mut rng) = (Context::new(Arc::new(Unlimited), 1), fastrand::Rng::with_seed(1));
        for len in [0, 1, 2, 50, 5000] {
            let mut draw = |_| {
                let (prefix, rest) = (rng.usize(..24), rng.usize(..5));
                std::iter::repeat_n(b'a', prefix)
                    .chain((0..rest).map(|_| [0, 7, 8, b'a', 255][rng.usize(..5)]))
                    .collect()
            };
            let texts: Vec<Vec<u8>> = (0..len).map(&mut draw).collect();
            let order = sort_texts(&cx, 0..len, |code| &texts[code as usize]).unwrap();
            assert!(order.iter().copied().sorted().eq(0..len));
            assert!(order.iter().map(|&code| &texts[code as usize]).is_sorted());
        }
    }
}
