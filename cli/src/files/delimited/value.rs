//! What a cell stands for.

use std::fmt;

use chrono::{NaiveDate, NaiveDateTime};

#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Null,
    Text(&'a str),
    Boolean(bool),
    Integer(i64),
    Float(f64),
    Date(NaiveDate),
    Timestamp(NaiveDateTime),
}

/// A value as DataFusion's CSV reader wants it written.
impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => Ok(()),
            Self::Text(text) => f.write_str(text),
            Self::Boolean(boolean) => write!(f, "{boolean}"),
            Self::Integer(integer) => write!(f, "{integer}"),
            Self::Float(float) => write!(f, "{float:?}"),
            Self::Date(date) => write!(f, "{date}"),
            Self::Timestamp(timestamp) => write!(f, "{timestamp}"),
        }
    }
}

pub struct Parsed {
    pub value: Value<'static>,
    /// Whether DataFusion's CSV reader gets the same value from the cell as it is written.
    pub native: bool,
}
