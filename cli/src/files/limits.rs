//! What a file must stay within. Real ones are far below, and a damaged one is refused before it takes all memory.

use super::problem::{Problem, Result};

pub const MEGABYTE: usize = 1 << 20;
/// The bytes of a row of delimited text, or of a JSON object.
pub const ROW_BYTES: usize = 64 * MEGABYTE;
/// Those of the first line, from which the layout is judged.
pub const FIRST_LINE_BYTES: usize = 16 * MEGABYTE;
pub const COLUMNS: usize = 20_000;
/// The objects and arrays of JSON inside each other.
pub const NESTING: usize = 100;
/// The bytes that a workbook unpacks to.
pub const WORKBOOK_BYTES: usize = 2048 * MEGABYTE;

pub fn check_columns(columns: usize, remedy: &str) -> Result<()> {
    match columns > COLUMNS {
        true => Err(Problem::new(format!("the table has more than {COLUMNS} columns, which is the limit; {remedy}"))),
        false => Ok(()),
    }
}
