//! Snappy, [by pairs](super::pairs) where the data has them. The `snap` crate gets all other data, and all that is damaged.

use bytes::Bytes;
use datafusion::parquet::errors::{ParquetError, Result};

use super::pairs::by_pairs;

/// The longest copy takes three bytes, and gives 64.
const MAX_RATIO: usize = 22;
/// How far back the usual encoders copy from, which is also their longest literal.
const HISTORY: usize = 1 << 16;
/// The bytes that are decoded at once, and the room for them with the elements that overshoot.
const PIECE: usize = 3 * HISTORY;
const ROOM: usize = PIECE + 3 * HISTORY;

pub fn damaged() -> ParquetError {
    ParquetError::General("a page is damaged".into())
}

/// The length that `input` decodes to, and its elements.
fn parts(input: &[u8]) -> Result<(usize, &[u8])> {
    let len = snap::raw::decompress_len(input).ok().filter(|len| len / MAX_RATIO <= input.len());
    let header = input.iter().position(|&byte| byte < 0x80).map_or(0, |last| last + 1);
    Ok((len.ok_or_else(damaged)?, &input[header..]))
}

/// `plain`, and then all that `input` decodes to.
pub fn decompress(plain: &[u8], input: &[u8]) -> Result<Vec<u8>> {
    let (len, elements) = parts(input)?;
    let mut all = vec![0; plain.len() + len];
    let (front, out) = all.split_at_mut(plain.len());
    front.copy_from_slice(plain);
    if by_pairs(elements, out, 0, usize::MAX) != Some((elements.len(), len)) {
        snap::raw::Decoder::new().decompress(input, out).map_err(|error| ParquetError::External(Box::new(error)))?;
    }
    Ok(all)
}

/// Decodes a page in pieces that stay in the cache. A page can have many megabytes.
#[derive(Default)]
pub struct Pieces {
    input: Bytes,
    /// The end of `input` that is yet to be decoded.
    unread: usize,
    /// The bytes that are yet to be taken, here or in the input.
    left: usize,
    out: Vec<u8>,
    taken: usize,
    done: usize,
}

impl Pieces {
    /// Starts on another page.
    pub fn open(&mut self, input: Bytes) -> Result<()> {
        let (left, elements) = parts(&input)?;
        *self = Self { unread: elements.len(), left, input, out: std::mem::take(&mut self.out), taken: 0, done: 0 };
        self.out.resize(ROOM, 0);
        Ok(())
    }

    /// The same for one that is not compressed.
    pub fn open_plain(&mut self, page: &[u8]) {
        *self = Self { left: page.len(), out: page.to_vec(), done: page.len(), ..Self::default() };
    }

    pub fn left(&self) -> usize {
        self.left
    }

    /// Gives the next `len` bytes to `sink`, in one or more parts.
    pub fn take(&mut self, mut len: usize, mut sink: impl FnMut(&[u8])) -> Result<()> {
        while len > 0 {
            if self.taken == self.done {
                self.decode()?;
            }
            let part = len.min(self.done - self.taken);
            sink(&self.out[self.taken..][..part]);
            (self.taken, self.left, len) = (self.taken + part, self.left - part, len - part);
        }
        Ok(())
    }

    fn decode(&mut self) -> Result<()> {
        if self.left == 0 {
            return Err(damaged());
        }
        let kept = self.done.min(HISTORY);
        self.out.copy_within(self.done - kept..self.done, 0);
        let elements = &self.input[self.input.len() - self.unread..];
        let is_sound = |&(read, done): &(usize, usize)| match read == elements.len() {
            true => done - kept == self.left,
            false => done - kept < self.left,
        };
        if let Some((read, done)) = by_pairs(elements, &mut self.out, kept, kept + PIECE).filter(is_sound) {
            (self.unread, self.taken, self.done) = (self.unread - read, kept, done);
        } else {
            self.out = decompress(&[], &self.input)?;
            (self.taken, self.done) = (self.out.len() - self.left, self.out.len());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compressed(values: impl Iterator<Item = u64>, header: usize) -> (Vec<u8>, Vec<u8>) {
        let plain: Vec<u8> = std::iter::repeat_n(7, header).chain(values.flat_map(u64::to_le_bytes)).collect();
        (snap::raw::Encoder::new().compress_vec(&plain).unwrap(), plain)
    }

    fn in_pieces(pieces: &mut Pieces, input: &[u8], step: usize) -> Result<Vec<u8>> {
        let mut out = vec![];
        pieces.open(input.to_vec().into())?;
        while pieces.left() > 0 {
            pieces.take(step.min(pieces.left()), |part| out.extend_from_slice(part))?;
        }
        Ok(out)
    }

    #[test]
    fn keys_are_decoded_by_pairs() {
        let mut random = fastrand::Rng::with_seed(1);
        let scattered = compressed((0..90_000).map(|_| random.u64(..1 << 22)), 6);
        for (input, plain) in [scattered, compressed(70_000..160_000, 0)] {
            let mut pieces = Pieces::default();
            assert_eq!(in_pieces(&mut pieces, &input, 5000).unwrap(), plain);
            assert_eq!((pieces.unread, pieces.out.len()), (0, ROOM));
        }
    }

    #[test]
    fn any_data_damaged_or_not_comes_out_as_from_the_general_decoder() {
        let mut pieces = Pieces::default();
        for seed in 0..400 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (rows, step) = (random.u64(200..if seed % 10 == 0 { 70_000 } else { 3000 }), random.u64(..4));
            let noise = [1 << random.u32(..24), 1 << random.u32(..60)];
            let (header, base) = (random.usize(..12), random.u64(..) >> random.u32(..64));
            let value = |row: u64| base.wrapping_add(row * step / 2 + random.u64(..noise[(2 * row / rows) as usize]));
            let (mut input, _) = compressed((0..rows).map(value), header);
            for _ in 0..seed % 3 {
                let at = random.usize(..input.len());
                input[at] = random.u8(..);
            }
            let expected = snap::raw::Decoder::new().decompress_vec(&input).ok();
            assert_eq!(decompress(&[], &input).ok(), expected, "seed {seed}");
            let found = in_pieces(&mut pieces, &input, random.usize(1..9000)).ok();
            assert_eq!(found.filter(|own| !own.is_empty()), expected, "seed {seed}");
        }
    }
}
