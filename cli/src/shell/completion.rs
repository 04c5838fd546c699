//! What the Tab key offers: the names of tables and columns, and inside quotes those of files.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use datafusion::catalog::SchemaProvider;
use datafusion::config::Dialect;
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_cli::helper::CliHelper;
use itertools::Itertools;
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper, Result};
use tokio::runtime::Handle;
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::split::Tokens;
use crate::files::FileSchema;

/// How long a file that has not been examined may keep the prompt waiting.
const PATIENCE: Duration = Duration::from_secs(2);
/// After these words comes a table.
const BEFORE_TABLES: [&str; 6] = ["from", "join", "table", "into", "describe", "d"];

/// `datafusion-cli`'s line editor, with our completion.
pub struct Completion {
    pub stock: CliHelper,
    pub tables: Arc<FileSchema>,
    pub dialect: Dialect,
}

impl Completion {
    /// The names that could stand at `start` of `line`.
    fn names(&self, line: &str, start: usize) -> Vec<String> {
        let (tables, tokens) = (self.tables.names(), Tokens::of(line, self.dialect).tokens);
        let name = |token: &Token| match token {
            Token::Word(word) => Some(word.value.to_lowercase()),
            Token::SingleQuotedString(path) => Some(path.clone()),
            _ => None,
        };
        let before = tokens.iter().filter(|(_, bytes)| bytes.end <= start).map(|own| &own.0).rev().collect_vec();
        if before.first().and_then(|token| name(token)).is_some_and(|word| BEFORE_TABLES.contains(&&word[..])) {
            return tables;
        }

        // Each table of the statement, with the two words after it, among which is any alias.
        let words = tokens.iter().map(|own| name(&own.0).unwrap_or_default()).collect_vec();
        let is_table =
            |at: usize| tables.contains(&words[at]) || (at > 0 && BEFORE_TABLES.contains(&&words[at - 1][..]));
        let mentions = (0..words.len()).filter(|&at| is_table(at)).map(|at| &words[at..words.len().min(at + 3)]);
        let qualifier = if let [Token::Period, table, ..] = before[..] { name(table) } else { None };
        let mut sources = mentions
            .filter(|own| qualifier.as_ref().is_none_or(|name| own.contains(name)))
            .map(|own| &own[0])
            .collect_vec();
        if sources.is_empty() {
            sources.extend(tables.iter().filter(|table| self.tables.is_at_hand(table)));
        }
        let columns = sources.into_iter().unique().flat_map(|table| self.columns(table));
        columns.chain(tables.iter().filter(|_| qualifier.is_none()).cloned()).collect()
    }

    fn columns(&self, table: &str) -> Vec<String> {
        let found =
            block_in_place(|| Handle::current().block_on(async { timeout(PATIENCE, self.tables.table(table)).await }));
        let Ok(Ok(Some(table))) = found else { return vec![] };
        table.schema().fields().iter().map(|field| field.name().clone()).collect()
    }
}

/// A name as SQL needs it written.
pub fn spelled(name: &str) -> String {
    let is_plain = name.chars().all(|c| c == '_' || (c.is_alphanumeric() && !c.is_uppercase()))
        && !name.starts_with(char::is_numeric);
    if is_plain { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(&self, line: &str, cursor: usize, _: &Context<'_>) -> Result<(usize, Vec<Pair>)> {
        let typed = &line[..cursor];
        let is_open = |quote: char| typed.matches(quote).count() % 2 == 1;
        if is_open('\'') {
            return FilenameCompleter::new().complete_path(line, cursor);
        }
        let start = match typed.rfind('"').filter(|_| is_open('"')) {
            Some(quote) => quote,
            None => typed.trim_end_matches(|c: char| c.is_alphanumeric() || c == '_').len(),
        };
        let prefix = typed[start..].trim_start_matches('"').to_lowercase();
        let rest = format!("{} {}", &line[..start], &line[cursor..]);
        let names = self.names(&rest, start).into_iter().filter(|name| name.to_lowercase().starts_with(&prefix));
        Ok((start, names.sorted().dedup().map(|name| Pair { replacement: spelled(&name), display: name }).collect()))
    }
}

impl Highlighter for Completion {
    fn highlight<'l>(&self, line: &'l str, cursor: usize) -> Cow<'l, str> {
        self.stock.highlight(line, cursor)
    }

    fn highlight_char(&self, line: &str, cursor: usize, kind: CmdKind) -> bool {
        self.stock.highlight_char(line, cursor, kind)
    }

    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        self.stock.highlight_hint(hint)
    }
}

impl Hinter for Completion {
    type Hint = String;

    fn hint(&self, line: &str, cursor: usize, context: &Context<'_>) -> Option<String> {
        self.stock.hint(line, cursor, context)
    }
}

impl Validator for Completion {
    fn validate(&self, context: &mut ValidationContext<'_>) -> Result<ValidationResult> {
        self.stock.validate(context)
    }
}

impl Helper for Completion {}
