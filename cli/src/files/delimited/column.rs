//! A column's type: the reading that fits every one of its cells, or else text.

use std::collections::HashMap;
use std::path::Path;

use chrono::Timelike;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use itertools::Itertools;

use super::number;
use super::reading::{Reading, is_null_marker, is_typed};
use super::value::Value;
use crate::files::options::{DateOrder, Decimal, ReadOptions, Separator};
use crate::files::problem::{Problem, Result};

/// Up to here a float holds every integer exactly.
const MAX_EXACT_FLOAT: u64 = 1 << f64::MANTISSA_DIGITS;

/// Of the kinds that one reading gives, a later one holds the earlier ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Text,
    Boolean,
    Integer,
    Float,
    Date,
    Microseconds,
    Nanoseconds,
}

impl Kind {
    fn of(value: Value) -> Self {
        match value {
            Value::Null | Value::Text(_) => Self::Text,
            Value::Boolean(_) => Self::Boolean,
            Value::Integer(_) => Self::Integer,
            Value::Float(_) => Self::Float,
            Value::Date(_) => Self::Date,
            Value::Timestamp(timestamp) if timestamp.nanosecond() % 1000 == 0 => Self::Microseconds,
            Value::Timestamp(_) => Self::Nanoseconds,
        }
    }

    /// The narrowest kind that holds both.
    fn with(self, other: Self) -> Self {
        let is_number = |kind| matches!(kind, Self::Integer | Self::Float);
        let is_alike = self == other || (is_number(self) && is_number(other)) || self.min(other) >= Self::Date;
        if is_alike { self.max(other) } else { Self::Text }
    }
}

/// A reading that has fitted every cell so far.
#[derive(Clone, Copy)]
struct Candidate {
    reading: Reading,
    kind: Kind,
    native: bool,
}

/// A cell that a message quotes.
struct Witness {
    line: u64,
    cell: String,
}

/// What the cells of a column have shown so far.
#[derive(Default)]
pub struct Profile {
    name: String,
    trim: bool,
    candidates: Vec<Candidate>,
    /// The number of cells that were seen to be numbers, dates or truth values.
    typed: u64,
    has_values: bool,
    has_gaps: bool,
    has_null_markers: bool,
    has_inexact_integers: bool,
    /// The first cell with spaces around it.
    spaced: Option<Witness>,
    /// The first cell to which two readings give different values.
    disputed: Option<Witness>,
    /// The cell that ruled out the last reading.
    misfit: Option<Witness>,
}

impl Profile {
    pub fn new(name: &str, options: &ReadOptions) -> Self {
        let is_text = options.text.iter().any(|text| text == "*" || text.trim().to_lowercase() == name.to_lowercase());
        let allowed = |reading: &Reading| match *reading {
            _ if is_text => false,
            Reading::Boolean => true,
            Reading::Number(decimal) => options.decimal.is_none_or(|chosen| chosen == decimal),
            Reading::Date(order) => options.date_order.is_none_or(|chosen| chosen == order),
        };
        let candidates = Reading::ALL.into_iter().filter(allowed);
        Self {
            name: name.to_owned(),
            trim: options.trim.unwrap_or(false),
            candidates: candidates.map(|reading| Candidate { reading, kind: Kind::Text, native: true }).collect(),
            ..Self::default()
        }
    }

    pub fn observe(&mut self, written: &str, line: u64) {
        let witness = || Witness { line, cell: written.chars().take(40).collect() };
        let cell = written.trim();
        if cell.len() < written.len() {
            self.spaced.get_or_insert_with(witness);
        }
        self.has_gaps |= cell.is_empty();
        self.has_values |= !cell.is_empty();
        if self.misfit.as_ref().is_some_and(|misfit| misfit.line + 1 == line) && is_typed(cell) {
            // A row of units, say: the column was ruled out before its numbers began.
            self.typed += 1;
        }
        if cell.is_empty() || self.candidates.is_empty() {
            return;
        }
        if is_null_marker(cell) {
            self.has_null_markers = true;
            return;
        }

        // NaN is no evidence of a number, as it may be somebody's name, and it equals nothing.
        let is_named = number::is_named(cell);
        let mut first_value = None;
        self.candidates.retain_mut(|candidate| {
            let Some(parsed) = candidate.reading.parse(cell) else { return false };
            candidate.kind = candidate.kind.max(Kind::of(parsed.value));
            candidate.native &= parsed.native;
            self.has_inexact_integers |=
                matches!(parsed.value, Value::Integer(n) if n.unsigned_abs() > MAX_EXACT_FLOAT);
            if *first_value.get_or_insert(parsed.value) != parsed.value && !is_named {
                self.disputed.get_or_insert_with(witness);
            }
            true
        });
        match first_value {
            Some(_) => self.typed += u64::from(!is_named),
            None => self.misfit = Some(witness()),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_empty(&self) -> bool {
        !self.has_values
    }

    pub fn is_complete(&self) -> bool {
        self.has_values && !self.has_gaps
    }

    /// The reading that this column proves the file to use.
    fn proof(&self) -> Option<Reading> {
        self.candidates.iter().map(|candidate| candidate.reading).exactly_one().ok().filter(|_| self.typed > 0)
    }

    /// The reading of the column, or `None` for text. `proven` are the readings that other columns prove.
    fn choose(&self, proven: &[Reading], delimiter: Separator) -> Result<Option<Candidate>> {
        let (Some(Witness { line, cell }), [first, _]) = (&self.disputed, self.candidates.as_slice()) else {
            return Ok(self.candidates.first().copied().filter(|_| self.typed > 0));
        };
        // `1.234` in a file that DataFusion could read as it is means what it means there.
        let is_plain_csv = first.reading == Reading::Number(Decimal::Point) && first.native && delimiter != b';';
        let supported = self.candidates.iter().filter(|candidate| proven.contains(&candidate.reading)).exactly_one();
        let (doubt, remedy) = match (supported, first.reading) {
            (Ok(candidate), _) if !(is_plain_csv && delimiter == b',') => return Ok(Some(*candidate)),
            (_, Reading::Number(_)) if is_plain_csv || delimiter == b',' => return Ok(Some(*first)),
            (_, Reading::Number(_)) => {
                ("a decimal mark or a thousands separator", "--decimal point or --decimal comma")
            }
            _ => ("the day or the month first", "--date-order dmy or --date-order mdy"),
        };
        let name = &self.name;
        let cause = format!("{cell:?} in column {name} could have {doubt}, and no other value tells");
        Err(Problem::at(*line, format!("{cause}; choose with {remedy}, or keep it as written with --text {name}")))
    }

    /// What the column is in this file alone, or `None` if it has no value that tells.
    fn kind(&self, choice: Option<Candidate>) -> Option<Kind> {
        let is_blank = self.typed == 0 && self.candidates.iter().any(|own| own.kind == Kind::Text);
        let only_nan = self.candidates.first().filter(|_| self.typed == 0 && !is_blank).map(|own| own.kind);
        choice.map(|own| own.kind).or(only_nan).or((!is_blank).then_some(Kind::Text))
    }

    fn into_column(self, choice: Option<Candidate>, common: Common) -> Column {
        let (name, kind, mut remarks) = (self.name, common.kind(), Vec::new());
        let fitting = choice.or(self.candidates.first().copied());
        let Some(Candidate { reading, native, .. }) = fitting.filter(|_| kind != Kind::Text) else {
            if common.loses_digits() {
                remarks.push(format!("column {name} is text, because as floats its numbers would lose digits"));
            } else if choice.is_some() {
                remarks.push(format!("column {name} is text, because it has other values in another file"));
            }
            if let Some(Witness { line, cell }) = self.misfit.filter(|_| self.typed > 0) {
                remarks.push(format!("column {name} is text, because line {line} has {cell:?}"));
            }
            if let Some(Witness { line, cell }) = self.spaced.as_ref().filter(|_| !self.trim) {
                remarks.push(format!(
                    "column {name} keeps the spaces in {cell:?} on line {line}; --trim yes removes them"
                ));
            }
            let native = !self.trim || self.spaced.is_none();
            return Column { name, reading: None, kind: Kind::Text, trim: self.trim, native, remarks };
        };

        let notation = match reading {
            _ if native => None,
            Reading::Number(Decimal::Comma) => Some("numbers like 1.234,5"),
            Reading::Number(Decimal::Point) => Some("numbers like 1,234.5"),
            Reading::Date(_) if self.disputed.is_none() && self.candidates.len() > 1 => None,
            Reading::Date(DateOrder::Dmy) => Some("dates with the day first"),
            Reading::Date(DateOrder::Mdy) => Some("dates with the month first"),
            Reading::Boolean => None,
        };
        remarks.extend(notation.map(|notation| format!("column {name} is read as {notation}")));
        if self.has_null_markers {
            remarks.push(format!(r"column {name} has NA, NULL or \N, read as NULL"));
        }
        let native = native && !self.has_null_markers && self.spaced.is_none();
        Column { name, reading: Some(reading), kind, trim: true, native, remarks }
    }
}

/// What the files of a table have shown of one column.
#[derive(Clone, Copy, Default)]
struct Common {
    kind: Option<Kind>,
    is_typed: bool,
    has_inexact_integers: bool,
}

impl Common {
    fn loses_digits(self) -> bool {
        self.kind == Some(Kind::Float) && self.has_inexact_integers
    }

    fn kind(self) -> Kind {
        self.kind.filter(|_| self.is_typed && !self.loses_digits()).unwrap_or(Kind::Text)
    }
}

pub struct FileProfiles<'a> {
    pub file: &'a Path,
    pub separator: Separator,
    pub profiles: Vec<Profile>,
}

/// Gives the columns of each file their types, which are the same for those of one name. Fails if a column can be read in
/// two ways, and neither its file nor the others say which.
pub fn settle(files: Vec<FileProfiles>) -> Result<Vec<Vec<Column>>> {
    let proofs = |file: &FileProfiles| file.profiles.iter().filter_map(Profile::proof).collect_vec();
    let everywhere =
        Reading::ALL.into_iter().filter(|own| files.iter().any(|file| proofs(file).contains(own))).collect_vec();
    let (mut choices, mut columns) = (vec![], HashMap::<String, Common>::new());
    for own @ FileProfiles { file, separator, profiles } in &files {
        let proven = proofs(own);
        for profile in profiles {
            let choice = profile.choose(&proven, *separator).or_else(|_| profile.choose(&everywhere, *separator));
            let choice = choice.map_err(|problem| problem.of(file))?;
            let common = columns.entry(profile.name.clone()).or_default();
            common.kind = common.kind.into_iter().chain(profile.kind(choice)).reduce(Kind::with);
            common.is_typed |= choice.is_some();
            common.has_inexact_integers |= profile.has_inexact_integers;
            choices.push(choice);
        }
    }
    let mut choices = choices.into_iter();
    let mut column = |profile: Profile| {
        let common = columns[&profile.name];
        profile.into_column(choices.next().flatten(), common)
    };
    Ok(files.into_iter().map(|file| file.profiles.into_iter().map(&mut column).collect()).collect())
}

pub struct Column {
    pub name: String,
    reading: Option<Reading>,
    kind: Kind,
    trim: bool,
    /// Whether DataFusion's CSV reader reads every cell correctly as it is written.
    pub native: bool,
    /// What the user should know about how it was read.
    pub remarks: Vec<String>,
}

impl Column {
    /// The value of a cell, or `None` if the cell does not fit the column.
    pub fn read<'a>(&self, cell: &'a str) -> Option<Value<'a>> {
        let cell = if self.trim { cell.trim() } else { cell };
        match self.reading {
            None => Some(Value::Text(cell)),
            Some(_) if cell.is_empty() || is_null_marker(cell) => Some(Value::Null),
            Some(reading) => reading.parse(cell).map(|parsed| parsed.value),
        }
    }

    pub fn data_type(&self) -> DataType {
        match self.kind {
            Kind::Text => DataType::Utf8,
            Kind::Boolean => DataType::Boolean,
            Kind::Integer => DataType::Int64,
            Kind::Float => DataType::Float64,
            Kind::Date => DataType::Date32,
            Kind::Microseconds => DataType::Timestamp(TimeUnit::Microsecond, None),
            Kind::Nanoseconds => DataType::Timestamp(TimeUnit::Nanosecond, None),
        }
    }
}
