//! Prepares text for the `csv` crate, which neither skips spaces before a quote nor objects to a broken one.

use std::io::{self, BufRead, Read};

use crate::files::options::Quoting;
use crate::files::problem::Problem;

/// How a line divides into values.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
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
        };
        csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(self.delimiter)
            .quoting(self.quote().is_some())
            .quote(self.quote().unwrap_or_default())
            .escape((self.quoting == Quoting::Backslash).then_some(b'\\'))
            .from_reader(Tidy { text, scanner, ready: io::Cursor::default(), ended: false })
    }

    fn quote(self) -> Option<u8> {
        match self.quoting {
            Quoting::Double | Quoting::Backslash => Some(b'"'),
            Quoting::Single => Some(b'\''),
            Quoting::None => None,
        }
    }
}

/// The text with skipped lines emptied, padding removed, and a line feed at the end of every record. Lines keep their
/// numbers, and what is inside quotes is untouched.
pub struct Tidy<R> {
    text: R,
    scanner: Scanner,
    ready: io::Cursor<Vec<u8>>,
    ended: bool,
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
            self.ready.set_position(0);
            let output = self.ready.get_mut();
            output.clear();
            let input = self.text.fill_buf()?;
            let length = input.len();
            self.ended = length == 0;
            match self.ended {
                true => self.scanner.finish(output),
                false => input.iter().try_for_each(|byte| self.scanner.push(*byte, output)),
            }
            .map_err(io::Error::other)?;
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
}

impl Scanner {
    fn push(&mut self, byte: u8, output: &mut Vec<u8>) -> Result<(), Problem> {
        let Dialect { delimiter, quoting, padded } = self.dialect;
        let skipped = self.line <= self.skip;
        let is_quote = Some(byte) == self.dialect.quote();
        let is_break = byte == b'\r' || byte == b'\n';
        let ends_line = is_break && !(byte == b'\n' && self.after_return);
        self.after_return = byte == b'\r';
        self.line += u64::from(ends_line);

        self.state = match self.state {
            State::Quoted(opened) if is_quote => State::Closed(opened),
            State::Quoted(opened) if byte == b'\\' && quoting == Quoting::Backslash => State::Escaped(opened),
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
