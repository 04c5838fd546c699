//! The options that overrule detection: flags for all files, or a suffix such as `?decimal=comma` for one.

use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use clap::{Parser, ValueEnum};
use datafusion::common::config_datafusion_err;
use datafusion::error::Result;
use datafusion_cli::catalog::substitute_tilde;
use encoding_rs::Encoding;

use super::merge::Likeness;

#[derive(Clone, Debug, Parser)]
#[command(about = None, next_help_heading = "Reading files (for one file: 'PATH?option=value&option=value')")]
pub struct ReadOptions {
    /// The separator: comma, semicolon, tab, bar, space, or any characters, such as ::
    #[arg(long, value_parser = delimiter)]
    pub delimiter: Option<Separator>,

    /// The character set, such as utf-8, utf-16le, windows-1252 or shift_jis
    #[arg(long, value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,

    /// Whether the first row holds the column names: yes or no
    #[arg(long, value_name = "YES|NO", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub header: Option<bool>,

    /// The number of lines above the table
    #[arg(long, value_name = "LINES")]
    pub skip: Option<usize>,

    /// How values are quoted
    #[arg(long)]
    pub quote: Option<Quoting>,

    /// The decimal mark; the other of the two separates thousands
    #[arg(long)]
    pub decimal: Option<Decimal>,

    /// Whether 01/02/2024 has the day or the month first
    #[arg(long)]
    pub date_order: Option<DateOrder>,

    /// Keep these columns as text, whatever they look like; * for all
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    pub text: Vec<String>,

    /// The positions of more such columns.
    #[arg(skip)]
    pub text_positions: Vec<usize>,

    /// Whether to remove spaces around text values: yes or no [default: no]
    #[arg(long, value_name = "YES|NO", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub trim: Option<bool>,

    /// What to do with rows of the wrong length [default: stop with an error]
    #[arg(long)]
    pub ragged: Option<Ragged>,

    /// What to do with rows of nothing but separators
    #[arg(long)]
    pub empty_rows: Option<EmptyRows>,

    /// The sheet of a workbook [default: the first]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,

    /// What to do with the files of one table if each has columns that another lacks [default: stop with an error]
    #[arg(long)]
    pub missing_columns: Option<MissingColumns>,
}

/// The characters between two values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Separator {
    bytes: [u8; Self::MAX_LEN],
    len: usize,
}

impl Separator {
    pub const MAX_LEN: usize = 12;

    pub fn new(text: &str) -> Option<Self> {
        let mut bytes = [0; Self::MAX_LEN];
        bytes.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        (!text.is_empty() && !text.contains(['"', '\r', '\n'])).then_some(Self { bytes, len: text.len() })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn text(&self) -> &str {
        str::from_utf8(self.bytes()).unwrap_or_default()
    }

    /// The only byte, if there is just one.
    pub fn byte(&self) -> Option<u8> {
        (self.len == 1).then_some(self.bytes[0])
    }
}

impl From<u8> for Separator {
    fn from(byte: u8) -> Self {
        Self { bytes: std::array::from_fn(|position| if position == 0 { byte } else { 0 }), len: 1 }
    }
}

impl PartialEq<u8> for Separator {
    fn eq(&self, byte: &u8) -> bool {
        self.byte() == Some(*byte)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum Quoting {
    #[default]
    Double,
    Single,
    Backslash,
    /// The same where it is detected: a backslash before anything but a quote or another is text.
    #[value(skip)]
    BackslashBeforeQuotes,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Ragged {
    Pad,
    Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum EmptyRows {
    Keep,
    Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum MissingColumns {
    Pad,
}

pub const DELIMITER_NAMES: [(u8, &str); 5] =
    [(b',', "comma"), (b';', "semicolon"), (b'\t', "tab"), (b'|', "bar"), (b' ', "space")];

impl ReadOptions {
    /// How alike the files of a table must be, where that is `usual` for their format.
    pub fn likeness(&self, usual: Likeness) -> Likeness {
        self.missing_columns.map_or(usual, |MissingColumns::Pad| Likeness::Any)
    }

    /// These options, overruled by the `option=value` pairs of a location's suffix.
    pub fn with_suffix(&self, suffix: &str) -> Result<Self> {
        let flags = suffix.split('&').filter(|pair| !pair.is_empty()).map(|pair| format!("--{pair}"));
        let mut options = self.clone();
        options.try_update_from(std::iter::once(String::new()).chain(flags)).map_err(|error| {
            let message = error.to_string();
            let reason = message.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            config_datafusion_err!("?{suffix}: {reason}")
        })?;
        Ok(options)
    }
}

/// Splits a location into its path and its suffix of options.
pub fn split_location(location: &str) -> (PathBuf, &str) {
    let (path, suffix) = match location.rsplit_once('?') {
        Some((path, suffix))
            if suffix.split_once('=').is_some_and(|(name, _)| !name.contains('/')) && !Path::new(location).exists() =>
        {
            (path, suffix)
        }
        _ => (location, ""),
    };
    (if path.starts_with("~/") { substitute_tilde(path.to_owned()).into() } else { path.into() }, suffix)
}

fn delimiter(text: &str) -> Result<Separator, &'static str> {
    match DELIMITER_NAMES.iter().find(|(_, name)| *name == text) {
        Some((byte, _)) => Some((*byte).into()),
        // A word is a name that is misspelt.
        None if text.len() > 1 && text.chars().all(char::is_alphabetic) => None,
        None => Separator::new(&text.replace(r"\t", "\t")),
    }
    .ok_or("expected comma, semicolon, tab, bar, space, or a few characters such as ::")
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected a name such as utf-8, utf-16le or windows-1252")
}
