//! What is asked of one record as it is read.

use std::io::BufRead;

use csv::StringRecord;

use super::tidy::Tidy;

/// A record with the line that it starts on.
pub type Numbered = (usize, StringRecord);

pub fn is_blank(row: &StringRecord) -> bool {
    row.as_slice().trim_start().is_empty()
}

/// The line on which the record that was just read starts, and whether it covers several.
pub fn first_line<R: BufRead>(reader: &csv::Reader<Tidy<R>>, record: &StringRecord) -> (u64, bool) {
    let breaks = record.as_slice().bytes().filter(|byte| *byte == b'\n').count() as u64;
    (reader.position().line() - 1 - breaks, breaks > 0)
}
