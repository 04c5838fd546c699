//! Cuts lines into statements, at the semicolons that SQL's own tokenizer finds.

use std::mem;
use std::ops::Range;

use datafusion::config::Dialect;
use datafusion::sql::sqlparser::dialect::{GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};
use itertools::Itertools;

pub enum Input {
    Statement(String),
    /// A line such as `\d edges`, without the backslash.
    Command(String),
}

#[derive(Default)]
pub struct Splitter {
    /// The text after the last complete statement.
    pending: String,
}

impl Splitter {
    /// Adds a line, and returns what it completes.
    pub fn push_line(&mut self, line: &str, dialect: Dialect) -> Vec<Input> {
        if let Some(command) = line.trim_start().strip_prefix('\\')
            && Tokens::of(&self.pending, dialect).is_blank()
        {
            return vec![Input::Command(command.split_whitespace().join(" "))];
        }
        self.pending.push_str(line);
        self.pending.push('\n');
        if !line.contains(';') {
            return Vec::new();
        }

        let Tokens { tokens, end } = Tokens::of(&self.pending, dialect);
        let mut statements = Vec::new();
        let mut start = None;
        let mut consumed = 0;
        for (token, bytes) in tokens {
            if token == Token::SemiColon {
                statements.extend(start.take().map(|start| self.pending[start..bytes.end].to_owned()));
                consumed = bytes.end;
            } else {
                start.get_or_insert(bytes.start);
            }
        }
        self.pending.drain(..consumed);
        if end == End::Malformed {
            // No later line can repair it. The parser reports it, and the script goes on with the next line.
            statements.push(mem::take(&mut self.pending));
        }
        statements.into_iter().map(Input::Statement).collect()
    }

    /// The last statement, if it has no semicolon.
    pub fn finish(self, dialect: Dialect) -> Option<Input> {
        (!Tokens::of(&self.pending, dialect).is_blank()).then_some(Input::Statement(self.pending))
    }
}

/// The tokens of some text, without white space and comments, each with the bytes that it covers.
pub struct Tokens {
    pub tokens: Vec<(Token, Range<usize>)>,
    end: End,
}

/// Why the tokenizer stopped.
#[derive(PartialEq)]
enum End {
    OfText,
    /// Inside a string, a quoted name or a comment.
    Unclosed,
    Malformed,
}

impl Tokens {
    pub fn of(sql: &str, dialect: Dialect) -> Self {
        let dialect = dialect_from_str(dialect).unwrap_or_else(|| Box::new(GenericDialect));
        let mut tokens = Vec::new();
        let end = match Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location_into_buf(&mut tokens) {
            Ok(()) => End::OfText,
            Err(error) if error.message.contains("Unterminated") || error.message.contains("EOF") => End::Unclosed,
            Err(_) => End::Malformed,
        };

        // The tokenizer counts lines and characters; its locations only grow, so one walk converts them all.
        let mut characters = sql.chars();
        let mut here = Location::new(1, 1);
        let mut offset_of = |location: Location| {
            while here < location {
                match characters.next() {
                    Some('\n') => here = Location::new(here.line + 1, 1),
                    Some(_) => here.column += 1,
                    None => break,
                }
            }
            sql.len() - characters.as_str().len()
        };
        let tokens = tokens
            .into_iter()
            .filter(|token| !matches!(token.token, Token::Whitespace(_)))
            .map(|token| (token.token, offset_of(token.span.start)..offset_of(token.span.end)))
            .collect();
        Self { tokens, end }
    }

    /// The tokens, if they cover the text.
    pub fn whole(self) -> Option<Vec<(Token, Range<usize>)>> {
        (self.end == End::OfText).then_some(self.tokens)
    }

    fn is_blank(&self) -> bool {
        self.tokens.is_empty() && self.end == End::OfText
    }
}
