//! Cuts a text into its outermost objects, so that one at a time is in memory. It leaves their insides to `serde_json`.

use std::io::BufRead;

use serde_json::Error;

use crate::files::input_file::Text;
use crate::files::limits::{MEGABYTE, NESTING, ROW_BYTES};
use crate::files::problem::{Problem, Result};

const FORMS: &str = "a table is objects one after another, or one array of them";

pub struct Objects<'a> {
    text: &'a Text<'a>,
    reader: Box<dyn BufRead>,
    line: u64,
    object: Vec<u8>,
    place: Place,
    has_array: bool,
    has_multiline: bool,
}

/// Between the objects.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outside,
    /// After the `[` or a comma of an array.
    BeforeItem,
    AfterItem,
}

/// `error` is in an object that starts on `line`.
pub fn located(line: u64, error: &Error) -> Problem {
    let cause = error.to_string();
    let cause = cause.split(" at line ").next().unwrap_or_default();
    let line = if error.is_eof() { line } else { line + error.line().saturating_sub(1) as u64 };
    Problem::at(line, format!("this is not valid JSON: {cause}; correct or remove the object"))
}

impl<'a> Objects<'a> {
    pub fn new(text: &'a Text<'a>) -> Result<Self> {
        let reader = Box::new(text.reader()?);
        Ok(Self {
            text,
            reader,
            line: 1,
            object: vec![],
            place: Place::Outside,
            has_array: false,
            has_multiline: false,
        })
    }

    /// Whether all objects so far stood on lines of their own.
    pub fn is_lines(&self) -> bool {
        !self.has_array && !self.has_multiline
    }

    pub fn form(&self) -> &'static str {
        match (self.has_array, self.has_multiline) {
            (true, _) => "a JSON array",
            (false, true) => "JSON objects",
            (false, false) => "JSON Lines",
        }
    }

    /// The next object, and the line that it starts on.
    pub fn next(&mut self) -> Result<Option<(u64, &str)>> {
        loop {
            let Some(&byte) = self.reader.fill_buf()?.first() else {
                let cause = "the array is never closed, so the file may be cut short; end it with ]";
                return if self.place == Place::Outside { Ok(None) } else { Err(Problem::at(self.line, cause)) };
            };
            self.place = match (byte, self.place) {
                (b'{', Place::Outside | Place::BeforeItem) => break,
                (b' ' | b'\t' | b'\r' | b'\n', place) => place,
                (b'[', Place::Outside) | (b',', Place::AfterItem) => Place::BeforeItem,
                (b']', Place::BeforeItem | Place::AfterItem) => Place::Outside,
                (_, Place::AfterItem) => return Err(Problem::at(self.line, format!("expected , or ]; {FORMS}"))),
                _ => return Err(Problem::at(self.line, format!("this is not an object; {FORMS}"))),
            };
            self.has_array |= byte == b'[';
            self.line += u64::from(byte == b'\n');
            self.reader.consume(1);
        }
        let first = self.line;
        self.read_object(first)?;
        self.has_multiline |= self.line > first;
        if self.place == Place::BeforeItem {
            self.place = Place::AfterItem;
        }
        let object = str::from_utf8(&self.object).ok().filter(|object| !self.text.lost_characters(object));
        Ok(Some((first, object.ok_or_else(|| self.text.wrong_encoding(first))?)))
    }

    /// Reads up to the closing brace, or as far as it takes for the parser to see what is wrong.
    fn read_object(&mut self, first: u64) -> Result<()> {
        self.object.clear();
        let (mut depth, mut in_string, mut is_escaped) = (0, false, false);
        loop {
            let bytes = self.reader.fill_buf()?;
            let end = bytes.iter().position(|&byte| {
                self.line += u64::from(byte == b'\n');
                match (byte, in_string) {
                    (b'\n', true) => return true,
                    _ if is_escaped => is_escaped = false,
                    (b'\\', true) => is_escaped = true,
                    (b'"', _) => in_string = !in_string,
                    (b'{' | b'[', false) => depth += 1,
                    (b'}' | b']', false) => depth -= 1,
                    _ => {}
                }
                depth == 0 || depth > NESTING
            });
            let len = end.map_or(bytes.len(), |end| end + 1);
            self.object.extend_from_slice(&bytes[..len]);
            self.reader.consume(len);
            let cause = match () {
                () if depth > NESTING => format!("values are nested deeper than the limit of {NESTING}"),
                () if self.object.len() > ROW_BYTES => {
                    format!("the object is over the limit of {} MB", ROW_BYTES / MEGABYTE)
                }
                () if end.is_some() || len == 0 => return Ok(()),
                () => continue,
            };
            return Err(Problem::at(first, format!("{cause}; check that its brackets close: {FORMS}")));
        }
    }
}
