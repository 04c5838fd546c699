//! Prepares text for the `csv` crate, which neither skips spaces before a quote nor objects to a broken one.

use std::fmt;
use std::io::{self, BufRead, Read};

use crate::files::limits::{MEGABYTE, ROW_BYTES};
use crate::files::options::{DELIMITER_NAMES, Quoting, Separator};
use crate::files::problem::Problem;

/// What stands for a separator of several bytes. UTF-8 never has it.
const MARKER: u8 = 0xff;

/// How a line divides into values.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub separator: Separator,
    pub quoting: Quoting,
    /// Whether spaces at the start of a value belong to the separator.
    pub padded: bool,
}

impl Dialect {
    /// A reader of the records after the first `skip` lines.
    pub fn reader<R: BufRead>(self, text: R, skip: usize) -> csv::Reader<Tidy<R>> {
        let scanner = Scanner {
            dialect: self,
            skip: skip as u64,
            state: State::LineStart,
            line: 1,
            after_return: false,
            unpadded: false,
            held: vec![],
            row: (1, 0),
        };
        csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(self.delimiter())
            .quoting(self.quote().is_some())
            .quote(self.quote().unwrap_or_default())
            .escape(self.has_escapes().then_some(b'\\'))
            .from_reader(Tidy { text, scanner, ready: io::Cursor::default(), ended: false, failure: None })
    }

    fn delimiter(self) -> u8 {
        self.separator.byte().unwrap_or(MARKER)
    }

    fn has_escapes(self) -> bool {
        matches!(self.quoting, Quoting::Backslash | Quoting::BackslashBeforeQuotes)
    }

    fn quote(self) -> Option<u8> {
        match self.quoting {
            Quoting::Double | Quoting::Backslash | Quoting::BackslashBeforeQuotes => Some(b'"'),
            Quoting::Single => Some(b'\''),
            Quoting::None => None,
        }
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match DELIMITER_NAMES.iter().find(|(delimiter, _)| self.separator == *delimiter) {
            Some((_, name)) => write!(f, "{name}-separated")?,
            None => write!(f, "separated by {:?}", self.separator.text())?,
        }
        f.write_str(match self.quoting {
            Quoting::Double | Quoting::Single => "",
            Quoting::Backslash | Quoting::BackslashBeforeQuotes => ", quotes escaped by a backslash",
            Quoting::None => ", quotes read as text",
        })
    }
}

/// The text with skipped lines emptied, padding removed, and a line feed at the end of every record. Lines keep their
/// numbers, and what is inside quotes is untouched.
pub struct Tidy<R> {
    text: R,
    scanner: Scanner,
    ready: io::Cursor<Vec<u8>>,
    ended: bool,
    /// It comes after what is ready, so that the records before a broken quote are still seen.
    failure: Option<Problem>,
}

impl<R> Tidy<R> {
    /// Whether any padding has been removed.
    pub fn unpadded(&self) -> bool {
        self.scanner.unpadded
    }
}

impl<R: BufRead> Read for Tidy<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.fill_buf()?.is_empty() && !self.ended {
            self.failure.take().map_or(Ok(()), |problem| Err(io::Error::other(problem)))?;
            self.ready.set_position(0);
            let output = self.ready.get_mut();
            output.clear();
            let input = self.text.fill_buf()?;
            let length = input.len();
            let outcome = match length {
                0 => self.scanner.finish(output),
                _ => input.iter().try_for_each(|byte| self.scanner.take(*byte, output)),
            };
            (self.ended, self.failure) = (length == 0 && outcome.is_ok(), outcome.err());
            self.text.consume(length);
        }
        self.ready.read(buffer)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    LineStart,
    ValueStart,
    /// In a run of blanks that is a separator if a value follows it.
    Gap,
    Unquoted,
    /// Inside quotes that were opened on the given line.
    Quoted(u64),
    Escaped(u64),
    /// Just after a quote, which ends the value unless another follows.
    Closed(u64),
}

struct Scanner {
    dialect: Dialect,
    skip: u64,
    state: State,
    line: u64,
    after_return: bool,
    unpadded: bool,
    /// The last bytes, which may be the start of a long separator.
    held: Vec<u8>,
    /// The line on which the current row starts, and its bytes so far.
    row: (u64, usize),
}

impl Scanner {
    fn take(&mut self, byte: u8, output: &mut Vec<u8>) -> Result<(), Problem> {
        self.row = if self.state == State::LineStart && self.line > self.row.0 {
            (self.line, 1)
        } else {
            (self.row.0, self.row.1 + 1)
        };
        if self.row.1 > ROW_BYTES {
            return Err(broken_quote(self.row.0, &format!("the row is over the limit of {} MB", ROW_BYTES / MEGABYTE)));
        }
        let separator = self.dialect.separator;
        if separator.byte().is_some() {
            return self.push(byte, output);
        }
        self.held.push(if byte == MARKER { MARKER - 1 } else { byte });
        while !self.held.is_empty() {
            let is_quoted = matches!(self.state, State::Quoted(_) | State::Escaped(_));
            if !is_quoted && separator.bytes().starts_with(&self.held) {
                break;
            }
            let first = self.held.remove(0);
            self.push(first, output)?;
        }
        if self.held == separator.bytes() {
            self.held.clear();
            self.push(MARKER, output)?;
        }
        Ok(())
    }

    fn push(&mut self, byte: u8, output: &mut Vec<u8>) -> Result<(), Problem> {
        let (Dialect { quoting, padded, .. }, delimiter) = (self.dialect, self.dialect.delimiter());
        let skipped = self.line <= self.skip;
        let is_quote = Some(byte) == self.dialect.quote();
        let is_break = byte == b'\r' || byte == b'\n';
        let ends_line = is_break && !(byte == b'\n' && self.after_return);
        self.after_return = byte == b'\r';
        self.line += u64::from(ends_line);

        self.state = match self.state {
            State::Quoted(opened) if is_quote => State::Closed(opened),
            State::Quoted(opened) if byte == b'\\' && self.dialect.has_escapes() => State::Escaped(opened),
            State::Escaped(opened) if quoting == Quoting::BackslashBeforeQuotes && !is_quote && byte != b'\\' => {
                output.push(b'\\');
                State::Quoted(opened)
            }
            State::Quoted(opened) | State::Escaped(opened) => State::Quoted(opened),
            State::Closed(opened) if is_quote => State::Quoted(opened),
            state if is_break => {
                self.unpadded |= state == State::Gap;
                self.state = State::LineStart;
                output.extend(ends_line.then_some(b'\n'));
                return Ok(());
            }
            _ if skipped => return Ok(()),
            state if delimiter == b' ' && (byte == b' ' || byte == b'\t') => {
                self.unpadded |= byte == b'\t' || matches!(state, State::LineStart | State::Gap);
                self.state = if state == State::LineStart { state } else { State::Gap };
                return Ok(());
            }
            _ if byte == delimiter => State::ValueStart,
            state if byte == b' ' && (matches!(state, State::Closed(_)) || (padded && state == State::ValueStart)) => {
                self.unpadded = true;
                return Ok(());
            }
            State::Closed(opened) => {
                return Err(broken_quote(opened, "a quoted value goes on after its closing quote"));
            }
            State::Unquoted => State::Unquoted,
            state @ (State::LineStart | State::ValueStart | State::Gap) => {
                output.extend((state == State::Gap).then_some(b' '));
                if is_quote { State::Quoted(self.line) } else { State::Unquoted }
            }
        };
        output.push(byte);
        Ok(())
    }

    fn finish(&mut self, output: &mut Vec<u8>) -> Result<(), Problem> {
        std::mem::take(&mut self.held).into_iter().try_for_each(|byte| self.push(byte, output))?;
        match self.state {
            State::Quoted(opened) | State::Escaped(opened) => Err(broken_quote(opened, "a quote is never closed")),
            _ => self.push(b'\n', output),
        }
    }
}

fn broken_quote(line: u64, cause: &str) -> Problem {
    let remedy = r#"--quote none reads quotes as ordinary text, and --quote backslash reads \" as a quote"#;
    Problem::at(line, format!("{cause}; {remedy}"))
}
