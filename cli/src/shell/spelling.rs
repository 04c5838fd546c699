//! Lets a quoted name find a column of a file.
//!
//! A file's column `UserId` is called `userid`, so that every unquoted spelling finds it. The quoted `"UserId"`, which
//! is how stock DataFusion wants it written, would then find nothing. A statement that fails for that reason is planned
//! again with the quoted name in lower case.

use datafusion::common::SchemaError;
use datafusion::config::Dialect;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_sharpcq::resolve_shared_columns;

use super::split::Tokens;

/// The spelling of `sql` that finds its columns, and that DataFusion plans as the shell would.
pub async fn plannable(state: &SessionState, sql: &str) -> Result<String> {
    let (mut sql, dialect) = (sql.to_owned(), state.config_options().sql_parser.dialect);
    loop {
        let written = state.sql_to_statement(&sql, &dialect)?;
        let resolved = resolve_shared_columns(state, written.clone()).await;
        match state.statement_to_plan(resolved.clone()).await {
            Ok(_) => return Ok(if resolved == written { sql } else { resolved.to_string() }),
            Err(error) => sql = respell(&sql, &error, dialect).ok_or(error)?,
        }
    }
}

/// `sql` with the name that `error` misses in lower case, if there is such a column.
pub fn respell(sql: &str, error: &DataFusionError, dialect: Dialect) -> Option<String> {
    let DataFusionError::SchemaError(error, _) = error.find_root() else { return None };
    let SchemaError::FieldNotFound { field, valid_fields } = error.as_ref() else { return None };
    let lower = field.name.to_lowercase();
    if !valid_fields.iter().any(|valid| valid.name == lower) {
        return None;
    }
    let mut respelled = sql.to_owned();
    for (token, bytes) in Tokens::of(sql, dialect).tokens.into_iter().rev() {
        if matches!(token, Token::Word(word) if word.value == field.name) {
            respelled.replace_range(bytes.clone(), &sql[bytes].to_lowercase());
        }
    }
    (respelled != sql).then_some(respelled)
}
