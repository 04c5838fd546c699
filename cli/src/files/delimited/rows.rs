//! The data rows of a file, all of the table's width, with their line numbers.

use std::io::BufRead;

use csv::StringRecord;

use super::layout::Layout;
use super::record::{first_line, is_blank};
use super::tidy::Tidy;
use crate::files::input_file::Text;
use crate::files::options::Ragged;
use crate::files::problem::{Problem, Result};

pub struct Rows<'a> {
    text: &'a Text<'a>,
    reader: csv::Reader<Tidy<Box<dyn BufRead>>>,
    row: StringRecord,
    width: usize,
    ragged: Option<Ragged>,
    /// The rows that were too short or too long, and were padded or skipped as asked.
    pub ragged_rows: u64,
    comment_marks: &'static [char],
    /// Whether the file has comments and is separated by spaces, so that a comment can have the width of a row.
    is_spaced: bool,
    comments: u64,
    /// Whether any record so far was skipped or reshaped.
    reshaped: bool,
    /// Whether any record so far had a line break inside a value.
    pub multiline: bool,
}

impl<'a> Rows<'a> {
    pub fn open(text: &'a Text, layout: &Layout, ragged: Option<Ragged>) -> Result<Self> {
        let mut rows = Self {
            text,
            reader: layout.dialect.reader(Box::new(text.reader()?) as Box<dyn BufRead>, layout.skip),
            row: StringRecord::new(),
            width: layout.names.len(),
            ragged,
            ragged_rows: 0,
            comment_marks: layout.comment_marks,
            is_spaced: layout.dialect.separator == b' ' && layout.skip > 0,
            comments: 0,
            reshaped: false,
            multiline: false,
        };
        if layout.has_header {
            rows.next()?;
        }
        Ok(rows)
    }

    pub fn next(&mut self) -> Result<Option<(u64, &StringRecord)>> {
        while let Some(line) = self.read_record()? {
            let spaces_only = self.row.len() == 1 && is_blank(&self.row) && !self.row[0].is_empty();
            let is_comment = self.is_spaced && self.row[0].strip_prefix(self.comment_marks) == Some("");
            if self.row.len() == self.width && !spaces_only && !is_comment {
                return Ok(Some((line, &self.row)));
            }
            self.reshaped = true;
            if self.reshape(line)? {
                return Ok(Some((line, &self.row)));
            }
        }
        Ok(None)
    }

    /// Whether the rows so far differ from what a plain CSV reader would give.
    pub fn repaired(&self) -> bool {
        self.reshaped || self.reader.get_ref().unpadded()
    }

    pub fn remarks(&self) -> Vec<String> {
        let treatment = if self.ragged == Some(Ragged::Pad) { "padded" } else { "skipped" };
        let ragged =
            (self.ragged_rows > 0).then(|| format!("{treatment} {} row(s) of the wrong length", self.ragged_rows));
        let comments = (self.comments > 0).then(|| format!("skipped {} comment line(s) among the rows", self.comments));
        ragged.into_iter().chain(comments).collect()
    }

    /// Reads the next record into `self.row`, and returns the line that it starts on.
    fn read_record(&mut self) -> Result<Option<u64>> {
        match self.reader.read_record(&mut self.row) {
            Ok(false) => Ok(None),
            Ok(true) => {
                let (line, multiline) = first_line(&self.reader, &self.row);
                self.multiline |= multiline;
                match self.text.lost_characters(self.row.as_slice()) {
                    true => Err(self.text.wrong_encoding(line)),
                    false => Ok(Some(line)),
                }
            }
            Err(error) if error.is_io_error() => Err(error.into()),
            Err(_) => Err(self.text.wrong_encoding(self.reader.position().line() - 1)),
        }
    }

    /// Brings `self.row` to the table's width. Returns false if it is no row of the table.
    fn reshape(&mut self, line: u64) -> Result<bool> {
        let (found, width) = (self.row.len(), self.width);
        if is_blank(&self.row) {
            return Ok(false);
        }
        if found > width && self.row.iter().skip(width).all(|cell| cell.trim().is_empty()) {
            self.row.truncate(width);
            return Ok(true);
        }
        if self.row[0].starts_with(self.comment_marks)
            && !(found < width && found > 1 && self.ragged == Some(Ragged::Pad))
        {
            self.comments += 1;
            return Ok(false);
        }
        self.ragged_rows += 1;
        match self.ragged {
            Some(Ragged::Skip) => Ok(false),
            Some(Ragged::Pad) if found < width => {
                (found..width).for_each(|_| self.row.push_field(""));
                Ok(true)
            }
            _ => {
                let pad = if found < width { "--ragged pad fills such rows with NULLs, " } else { "" };
                let remedy = "--ragged skip leaves them out, and --delimiter or --skip corrects the layout";
                Err(Problem::at(
                    line,
                    format!("the row has {found} value(s), but the table has {width} column(s); {pad}{remedy}"),
                ))
            }
        }
    }
}
