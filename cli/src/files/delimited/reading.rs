//! The ways to read a cell as something other than text.

use super::value::{Parsed, Value};
use super::{date, number};
use crate::files::options::{DateOrder, Decimal};

#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    Boolean,
    Number(Decimal),
    Date(DateOrder),
}

impl Reading {
    pub const ALL: [Self; 5] = [
        Self::Boolean,
        Self::Number(Decimal::Point),
        Self::Number(Decimal::Comma),
        Self::Date(DateOrder::Dmy),
        Self::Date(DateOrder::Mdy),
    ];

    /// Reads a trimmed cell.
    pub fn parse(self, cell: &str) -> Option<Parsed> {
        match self {
            Self::Boolean => {
                let (_, truth) =
                    [("true", true), ("false", false)].into_iter().find(|(word, _)| cell.eq_ignore_ascii_case(word))?;
                Some(Parsed { value: Value::Boolean(truth), native: true })
            }
            Self::Number(decimal) => number::parse(cell, decimal),
            Self::Date(order) => date::parse(cell, order),
        }
    }
}

/// Whether a trimmed cell stands for a missing value, in a column that is not text.
pub fn is_null_marker(cell: &str) -> bool {
    !cell.starts_with(|c: char| c.is_ascii_digit())
        && ["NA", "N/A", "#N/A", "NULL", r"\N"].iter().any(|marker| cell.eq_ignore_ascii_case(marker))
}

/// Whether a cell looks like data rather than a name: a number, a date, a truth value, or a run of digits like `007`.
pub fn is_typed(cell: &str) -> bool {
    let cell = cell.trim();
    let digits = !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit());
    digits || (!number::is_named(cell) && Reading::ALL.iter().any(|reading| reading.parse(cell).is_some()))
}
