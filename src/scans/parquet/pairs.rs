//! Snappy for 64-bit integers that use only their low bytes, as most keys do.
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

/// The pair for a value that differs from the last in its lowest byte alone, as ascending ids do. That byte is left out.
const SUCCESSOR: u32 = u32::from_le_bytes([0, 0, 13, 8]);
/// After this many successors, another run is expected within a few elements, and no window is measured.
const LONG_RUN: usize = 32;
const BETWEEN_RUNS: usize = 6;

/// Decodes `elements` after the first `done` bytes of `out`, until they end or `enough` bytes are there. Gives the bytes
/// that it has read, and those that are done. `None` if the data is damaged, has too few pairs, or does not fit.
pub fn by_pairs(elements: &[u8], out: &mut [u8], mut done: usize, enough: usize) -> Option<(usize, usize)> {
    let (mut rest, start, mut strays) = (elements, done, 0);
    let (mut sizes, mut since_run) = ([0; WINDOW], BETWEEN_RUNS);
    while done < enough && !rest.is_empty() {
        let run = successors(&rest[..rest.len().min(WINDOW)], out, done);
        (rest, done) = (&rest[4 * run..], done + WORD * run);
        since_run = if run >= LONG_RUN { 0 } else { since_run + 1 };
        let Some(window) = rest.first_chunk().filter(|_| since_run >= BETWEEN_RUNS) else {
            let (read, written) = if run > 0 { (0, 0) } else { element(rest, out, done)? };
            (rest, done) = (&rest[read..], done + written);
            continue;
        };
        pair_sizes(window, &mut sizes);
        let mut at = 0;
        while at < WINDOW {
            (at, done) = pairs(window, &sizes, at, out, done);
            let run = successors(&window[at..], out, done);
            (at, done) = (at + 4 * run, done + WORD * run);
            if run == 0 && at < WINDOW {
                let (read, written) = element(&rest[at..], out, done)?;
                (at, done, strays) = (at + read, done + written, strays + 1);
            }
        }
        rest = rest.get(at..).filter(|_| strays <= FREE_STRAYS + (done - start) / BYTES_PER_STRAY)?;
    }
    Some((elements.len() - rest.len(), done))
}

/// For each byte, the size of the pair that starts there, or 0. It has no branch, so that it is vectorised.
#[multiversion(targets("x86_64+avx2"))]
fn pair_sizes(window: &[u8; WINDOW + WORD], sizes: &mut [u8; WINDOW]) {
    let all_if = |condition: bool| u8::from(condition).wrapping_neg();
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
#[inline]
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
