//! Other spellings for a statement that DataFusion refuses as it is written.
//!
//! A file's column `UserId` is called `userid`, so that every unquoted spelling finds it. The quoted `"UserId"`, which
//! is how stock DataFusion wants it written, would then find nothing. A statement that fails for that reason is planned
//! again with the quoted name in lower case, and so is one with the name of such a table. And the parser takes `FROM t WHERE …` only with `SELECT *` before the `WHERE`.

use datafusion::common::{SchemaError, TableReference};
use datafusion::config::Dialect;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_sharpcq::resolve_shared_columns;

use super::advice::missing_table;
use super::split::Tokens;

/// The spelling of `sql` that finds its columns, and that DataFusion plans as the shell would.
pub async fn plannable(state: &SessionState, sql: &str) -> Result<String> {
    let Planned { sql, resolved, .. } = planned(state, sql).await?;
    let written = state.sql_to_statement(&sql, &state.config_options().sql_parser.dialect)?;
    Ok(if resolved == written { sql } else { resolved.to_string() })
}

pub struct Planned {
    /// The spelling that DataFusion takes.
    pub sql: String,
    /// Its statement, with the shared columns resolved.
    pub resolved: Statement,
    pub plan: LogicalPlan,
}

pub async fn planned(state: &SessionState, sql: &str) -> Result<Planned> {
    let (mut sql, dialect) = (sql.to_owned(), state.config_options().sql_parser.dialect);
    loop {
        let attempt = async {
            let resolved = resolve_shared_columns(state, state.sql_to_statement(&sql, &dialect)?).await;
            Ok((state.statement_to_plan(resolved.clone()).await?, resolved))
        };
        match attempt.await {
            Ok((plan, resolved)) => return Ok(Planned { sql, resolved, plan }),
            Err(error) => sql = respell(state, &sql, &error).ok_or(error)?,
        }
    }
}

/// Another spelling of `sql`, if there is one that may not fail with `error`.
pub fn respell(state: &SessionState, sql: &str, error: &DataFusionError) -> Option<String> {
    let dialect = state.config_options().sql_parser.dialect;
    match error.find_root() {
        DataFusionError::SchemaError(error, _) => {
            let SchemaError::FieldNotFound { field, valid_fields } = error.as_ref() else { return None };
            valid_fields.iter().find(|valid| valid.name == field.name.to_lowercase())?;
            in_lower_case(sql, &field.name, dialect)
        }
        DataFusionError::Plan(message) => {
            let (_, name) = missing_table(message)?.rsplit_once('.')?;
            let lower = name.to_lowercase();
            state.schema_for_ref(TableReference::bare(name)).ok().filter(|schema| schema.table_exist(&lower))?;
            in_lower_case(sql, name, dialect)
        }
        DataFusionError::SQL(..) => with_select(sql, dialect),
        _ => None,
    }
}

/// `sql` with `SELECT *` before the first `WHERE` of a query that has nothing but a `FROM` before it.
fn with_select(sql: &str, dialect: Dialect) -> Option<String> {
    // For each open bracket, the keyword that the query in it starts with.
    let (mut starts, mut is_star) = (vec![None], false);
    for (token, bytes) in Tokens::of(sql, dialect).tokens {
        let keyword = if let Token::Word(word) = &token { word.keyword } else { Keyword::NoKeyword };
        let (start, after_star) = (starts.last_mut()?, std::mem::replace(&mut is_star, token == Token::Mul));
        match (token, keyword) {
            (Token::LParen, _) => starts.push(None),
            (Token::RParen, _) => _ = starts.pop(),
            (_, Keyword::UNION | Keyword::INTERSECT) => *start = None,
            // `SELECT * EXCEPT (a) FROM` starts no new query.
            (_, Keyword::EXCEPT) if !after_star => *start = None,
            (_, Keyword::SELECT | Keyword::UPDATE | Keyword::DELETE) => *start = Some(keyword),
            (_, Keyword::FROM) => _ = start.get_or_insert(keyword),
            (_, Keyword::WHERE) if *start == Some(Keyword::FROM) => {
                return Some(format!("{} SELECT * {}", &sql[..bytes.start], &sql[bytes.start..]));
            }
            _ => {}
        }
    }
    None
}

/// `sql` with `name` in lower case, if that changes it.
fn in_lower_case(sql: &str, name: &str, dialect: Dialect) -> Option<String> {
    let mut respelled = sql.to_owned();
    for (token, bytes) in Tokens::of(sql, dialect).tokens.into_iter().rev() {
        if matches!(token, Token::Word(word) if word.value == name) {
            respelled.replace_range(bytes.clone(), &sql[bytes].to_lowercase());
        }
    }
    (respelled != sql).then_some(respelled)
}
