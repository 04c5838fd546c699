//! Finds the character set of a text, and decodes it.

use std::io::{BufRead, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::problem::{Problem, Result};

/// The text is checked this much at a time. One such block, the first that is not UTF-8, decides the code page.
const BLOCK_BYTES: u64 = 1 << 20;

/// The encoding that the first bytes give away: by a byte-order mark, or by the zero bytes of UTF-16.
pub fn evident(head: &[u8]) -> Option<&'static Encoding> {
    let head = &head[..head.len().min(256)];
    let mostly_zero = |offset| head.iter().skip(offset).step_by(2).filter(|byte| **byte == 0).count() > head.len() / 4;
    match Encoding::for_bom(head) {
        Some((encoding, _)) => Some(encoding),
        None if mostly_zero(1) && !mostly_zero(0) => Some(UTF_16LE),
        None if mostly_zero(0) && !mostly_zero(1) => Some(UTF_16BE),
        None => None,
    }
}

/// The encoding of a whole text: UTF-8 if all of it is, and otherwise the most likely code page.
pub fn detect(mut bytes: impl BufRead) -> Result<&'static Encoding> {
    let evident = evident(bytes.fill_buf()?);
    if let Some(encoding) = evident.filter(|encoding| *encoding != UTF_8) {
        return Ok(encoding);
    }
    let mut block = Vec::new();
    let mut line = 1;
    let mut seen_utf8 = evident.is_some();
    loop {
        block.clear();
        bytes.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)?;
        bytes.by_ref().take(BLOCK_BYTES).read_until(b'\n', &mut block)?;
        // A very long line is cut, but not inside a character.
        for _ in 0..3 {
            let is_inside = bytes.fill_buf()?.first().is_some_and(|byte| byte & 0xc0 == 0x80);
            bytes.by_ref().take(is_inside.into()).read_to_end(&mut block)?;
        }
        let Err(error) = str::from_utf8(&block) else {
            if block.is_empty() {
                return Ok(UTF_8);
            }
            seen_utf8 |= !block.is_ascii();
            line += newlines(&block);
            continue;
        };
        if seen_utf8 || is_partly_utf8(&block) {
            let (before, after) = block.split_at(error.valid_up_to());
            let cause = format!("the file is UTF-8 except for the byte 0x{:02X}", after[0]);
            let remedy = "correct it, or name the encoding of a data file with --encoding";
            return Err(Problem::at(line + newlines(before), format!("{cause}; {remedy}")));
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&block, bytes.fill_buf()?.is_empty());
        return Ok(detector.guess(None, Utf8Detection::Deny));
    }
}

/// The text as UTF-8, without a byte-order mark. Text that claims to be UTF-8 passes unchecked.
pub fn decode<R: Read>(bytes: R, encoding: &'static Encoding) -> impl Read + use<R> {
    DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding).filter(|encoding| *encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(bytes)
}

/// Whether most of what is beyond ASCII is well-formed UTF-8, which a code page does not produce by chance.
fn is_partly_utf8(bytes: &[u8]) -> bool {
    let beyond_ascii = |bytes: &[u8]| bytes.iter().filter(|byte| !byte.is_ascii()).count();
    let invalid: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    let on_sound_lines = bytes.split(|byte| b"\r\n".contains(byte)).filter(|line| str::from_utf8(line).is_ok());
    on_sound_lines.map(beyond_ascii).sum::<usize>() > invalid || beyond_ascii(bytes) > 4 * invalid
}

fn newlines(bytes: &[u8]) -> u64 {
    bytes.iter().filter(|byte| **byte == b'\n').count() as u64
}
