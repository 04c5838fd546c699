//! Snappy for 64-bit integers that use only their low bytes, as most keys do. It takes half the time of the `snap` crate,
//! which gets all other data, and all that is damaged.
//!
//! Such a value is compressed to a *pair* of elements: a literal with up to four low bytes, and a copy of the high bytes
//! of an earlier value. A general decoder learns where an element starts only when it has read the one before. Here the
//! size of the pair that would start at each byte is found for many bytes at once, and a pair is written as one word.

use std::hint::select_unpredictable;

use multiversion::multiversion;

/// The bytes of input that are measured at once.
const WINDOW: usize = 1024;
const WORD: usize = 8;
/// Data is given up if it has an element outside of pairs for each this many bytes, beyond the first few.
const BYTES_PER_STRAY: usize = 20;
const FREE_STRAYS: usize = 128;
/// The longest copy takes three bytes, and gives 64.
const MAX_RATIO: usize = 22;

/// The pair for a value that differs from the last in its lowest byte alone, as ascending ids do. That byte is left out.
const SUCCESSOR: u32 = u32::from_le_bytes([0, 0, 13, 8]);

/// The length that `input` claims, if it can be true.
pub fn decompressed_len(input: &[u8]) -> Option<usize> {
    snap::raw::decompress_len(input).ok().filter(|len| len / MAX_RATIO <= input.len())
}

/// `out` has the [length that `input` claims](decompressed_len).
pub fn decompress(input: &[u8], out: &mut [u8]) -> Result<(), snap::Error> {
    if input.is_empty() || by_pairs(input, out).is_some() {
        return Ok(());
    }
    snap::raw::Decoder::new().decompress(input, out).map(drop)
}

fn by_pairs(input: &[u8], out: &mut [u8]) -> Option<()> {
    let mut elements = &input[input.iter().position(|&byte| byte < 0x80)? + 1..];
    let (mut done, mut strays) = (0, 0);
    while let Some(window) = elements.first_chunk() {
        let (sizes, mut at) = (pair_sizes(window), 0);
        while at < WINDOW {
            (at, done) = pairs(window, &sizes, at, out, done);
            let run = successors(elements.get(at..)?, out, done);
            (at, done) = (at + 4 * run, done + WORD * run);
            if run == 0 && at < WINDOW {
                let (read, written) = element(&elements[at..], out, done)?;
                (at, done, strays) = (at + read, done + written, strays + 1);
            }
        }
        elements = elements.get(at..).filter(|_| strays <= FREE_STRAYS + done / BYTES_PER_STRAY)?;
    }
    while !elements.is_empty() {
        let (read, written) = element(elements, out, done)?;
        (elements, done) = (&elements[read..], done + written);
    }
    (done == out.len()).then_some(())
}

/// For each byte, the size of the pair that starts there, or 0. It has no branch, so that it is vectorised.
#[multiversion(targets("x86_64+avx2"))]
fn pair_sizes(window: &[u8; WINDOW + WORD]) -> [u8; WINDOW] {
    let all_if = |condition: bool| u8::from(condition).wrapping_neg();
    let mut sizes = [0; WINDOW];
    for (at, size) in sizes.iter_mut().enumerate() {
        // The tag of a literal of n + 1 bytes is 4n. That of the copy after it must ask for 7 - n.
        let literal = window[at];
        let copy = (0..4).fold(0, |copy, n| copy | all_if(literal == 4 * n as u8) & window[at + n + 2]);
        let (is_near, is_far) = ((copy & 31).wrapping_add(literal) == 13, copy.wrapping_add(literal) == 26);
        let n = literal >> 2;
        // Two successors are likely to start a run.
        let is_run = (literal == 0) & (window[at + 3] == 8) & (window[at + 7] == 8) & (copy == 13);
        *size = all_if((literal & !12 == 0) & !is_run) & (all_if(is_near) & (n + 4) | all_if(is_far) & (n + 5));
    }
    sizes
}

/// Decodes the pairs from `at` on, after the first `done` bytes of `out`. Gives both numbers for where it stopped.
#[multiversion(targets("x86_64+bmi1+bmi2"))]
fn pairs(
    window: &[u8; WINDOW + WORD],
    sizes: &[u8; WINDOW],
    mut at: usize,
    out: &mut [u8],
    mut done: usize,
) -> (usize, usize) {
    while at < WINDOW && sizes[at] > 0 {
        let Some(pair) = word_at(window, at) else { break };
        let bits = 2 * (pair & 12);
        let copy = (pair >> 16 >> bits) as usize;
        let offset = select_unpredictable(copy & 1 == 1, (copy & 0xe0) << 3 | copy >> 8 & 0xff, copy >> 8 & 0xffff);
        let Some((before, after)) = out.split_at_mut_checked(done) else { break };
        let Some(word) = after.first_chunk_mut() else { break };
        let Some(earlier) = word_at(before, done.wrapping_sub(offset)) else { break };
        let high = !0xff << bits;
        *word = (earlier & high | pair >> 8 & !high).to_le_bytes();
        (at, done) = (at + usize::from(sizes[at]), done + WORD);
    }
    (at, done)
}

/// Decodes the run of successors that `elements` starts with, without reading back what it writes, and gives its length.
#[inline(always)]
fn successors(elements: &[u8], out: &mut [u8], done: usize) -> usize {
    let Some(high) = word_at(out, done.wrapping_sub(WORD)).map(|last| last & !0xff) else { return 0 };
    let pairs = elements.as_chunks().0.iter().map(|&pair| u32::from_le_bytes(pair));
    let run = pairs.take_while(|pair| pair & !0xff00 == SUCCESSOR).zip(out[done..].as_chunks_mut().0);
    run.map(|(pair, word)| *word = (high | u64::from(pair >> 8 & 0xff)).to_le_bytes()).fold(0, |count, ()| count + 1)
}

#[inline(always)]
fn word_at(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Decodes the first of `elements`, after the first `done` bytes of `out`. Gives the bytes read, and those written.
#[inline(always)]
fn element(elements: &[u8], out: &mut [u8], done: usize) -> Option<(usize, usize)> {
    let tag = usize::from(*elements.first()?);
    let number = |bytes| Some(elements.get(1..=bytes)?.iter().rfold(0, |all, &byte| all << 8 | usize::from(byte)));
    let (read, len, offset) = match (tag & 3, tag >> 2) {
        (0, size) => {
            let (start, len) = if size < 60 { (1, size + 1) } else { (size - 58, number(size - 59)?.checked_add(1)?) };
            out[done..].get_mut(..len)?.copy_from_slice(elements[start..].get(..len)?);
            return Some((start + len, len));
        }
        (1, size) => (2, 4 + (size & 7), (tag >> 5) << 8 | number(1)?),
        (2, size) => (3, size + 1, number(2)?),
        (_, size) => (5, size + 1, number(4)?),
    };
    let from = done.checked_sub(offset).filter(|_| offset > 0 && done + len <= out.len())?;
    if offset >= WORD && done + len + WORD <= out.len() {
        (0..len).step_by(WORD).for_each(|at| out.copy_within(from + at..from + at + WORD, done + at));
    } else {
        (0..len).for_each(|at| out[done + at] = out[from + at]);
    }
    Some((read, len))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compressed(values: impl Iterator<Item = u64>, header: usize) -> (Vec<u8>, Vec<u8>) {
        let plain: Vec<u8> = std::iter::repeat_n(7, header).chain(values.flat_map(u64::to_le_bytes)).collect();
        (snap::raw::Encoder::new().compress_vec(&plain).unwrap(), plain)
    }

    #[test]
    fn keys_are_decoded_by_pairs() {
        let mut random = fastrand::Rng::with_seed(1);
        let scattered: Vec<_> = (0..20_000).map(|_| random.u64(..1 << 22)).collect();
        for (input, plain) in [compressed(scattered.into_iter(), 6), compressed(70_000..90_000, 0)] {
            let mut out = vec![1; decompressed_len(&input).unwrap()];
            assert_eq!(by_pairs(&input, &mut out), Some(()));
            assert_eq!(out, plain);
        }
    }

    #[test]
    fn any_data_damaged_or_not_comes_out_as_from_the_general_decoder() {
        for seed in 0..600 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (rows, step, noise) = (random.u64(..3000), random.u64(..4), 1 << random.u32(..50));
            let (header, base) = (random.usize(..12), random.u64(..) >> random.u32(..64));
            let values = (0..rows).map(|row| base.wrapping_add(row * step / 2 + random.u64(..noise)));
            let (mut input, _) = compressed(values, header);
            for _ in 0..seed % 3 {
                let at = random.usize(..input.len());
                input[at] = random.u8(..);
            }
            let own = decompressed_len(&input).and_then(|len| {
                let mut out = vec![1; len];
                decompress(&input, &mut out).ok().map(|()| out)
            });
            assert_eq!(own, snap::raw::Decoder::new().decompress_vec(&input).ok(), "seed {seed}");
        }
    }
}
