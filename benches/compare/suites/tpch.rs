//! Does the extension slow down ordinary analytics, or change its results?

use std::num::NonZeroUsize;
use std::time::Duration;

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;
use sharpcq_compare::{Effort, Query, compare};

use crate::data::Dataset;
use crate::measure::{Figures, Session, by_turns, is_rewritten};
use crate::options::{NAIVE_MEMORY, Options};
use crate::progress;
use crate::report::{Report, yes_or_no};

const RUNS: usize = 15;
/// For the run of each plan that compares the results, and warms the caches.
const CHECK: Effort =
    Effort { runs: NonZeroUsize::MIN, naive_time: Duration::from_secs(120), naive_memory: NAIVE_MEMORY };

/// The values of each query's placeholders `:1`, `:2`, …: those that TPC-H gives for validation.
const PARAMETERS: [&[&str]; 22] = [
    &["90"],
    &["15", "BRASS", "EUROPE"],
    &["BUILDING", "1995-03-15"],
    &["1993-07-01"],
    &["ASIA", "1994-01-01"],
    &["1994-01-01", "0.06", "24"],
    &["FRANCE", "GERMANY"],
    &["BRAZIL", "AMERICA", "ECONOMY ANODIZED STEEL"],
    &["green"],
    &["1993-10-01"],
    &["GERMANY", "0.0001"],
    &["MAIL", "SHIP", "1994-01-01"],
    &["special", "requests"],
    &["1995-09-01"],
    &["1996-01-01"],
    &["Brand#45", "MEDIUM POLISHED", "49", "14", "23", "45", "19", "3", "36", "9"],
    &["Brand#23", "MED BOX"],
    &["300"],
    &["Brand#12", "Brand#23", "Brand#34", "1", "10", "20"],
    &["forest", "1994-01-01", "CANADA"],
    &["SAUDI ARABIA"],
    &["13", "31", "23", "29", "30", "18", "17"],
];

#[derive(Serialize)]
struct Row {
    name: String,
    rewritten: bool,
    rows: usize,
    on: Figures,
    off: Figures,
    /// Above 1, the extension is slower.
    ratio: f64,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let queries = queries().filter(|(name, _)| options.selects(name)).collect_vec();
    if queries.is_empty() {
        return Ok(None);
    }
    let data = Dataset::tpch(options.scale(1.0))?;
    let sessions = [Session::with_config(&data, config()).await?, Session::stock(&data, config()).await?];
    let ctx = &sessions[0].ctx;

    let mut rows = vec![];
    for (index, (name, sql)) in queries.iter().enumerate() {
        progress::item(index, queries.len(), name);
        let rewritten = is_rewritten(ctx.sql(sql).await?.create_physical_plan().await?.as_ref());
        let check = compare([ctx, &sessions[1].ctx], &Query { name, sql, naive_sql: sql }, &CHECK, |_| ()).await?;
        if !check.answers_checked {
            return exec_err!("{name} does not finish without the extension");
        }
        let [(on, _), (off, _)] = by_turns(&sessions, sql, options.runs(RUNS)).await?;
        rows.push(Row { name: name.clone(), rewritten, rows: check.rows, on, off, ratio: on.seconds / off.seconds });
    }

    let (on, off) = rows.iter().fold((0.0, 0.0), |(on, off), row| (on + row.on.seconds, off + row.off.seconds));
    let report = Report::new(
        &rows,
        &[
            ("query", |row| row.name.clone()),
            ("rewritten", |row| yes_or_no(row.rewritten)),
            ("rows", |row| row.rows.to_string()),
            ("on", |row| time(row.on.seconds)),
            ("off", |row| time(row.off.seconds)),
            ("on / off", |row| format!("{:.2}", row.ratio)),
        ],
    )?;
    let total = format!("Total: {} on, {} off, ratio {:.3}. All results are the same.", time(on), time(off), on / off);
    Ok(Some(report.with_note(total)))
}

/// The name and the text of each query.
pub fn queries() -> impl Iterator<Item = (String, String)> {
    (1..=PARAMETERS.len()).map(|number| (format!("q{number:02}"), text(number)))
}

pub fn config() -> SessionConfig {
    // Otherwise `0.06 + 0.01` in query 6 is a float just below 0.07.
    SessionConfig::new().set_bool("datafusion.sql_parser.parse_float_as_decimal", true)
}

/// The query as one statement that DataFusion accepts.
fn text(number: usize) -> String {
    let template = tpchgen::q_and_a::queries::query(number as i32).expect("TPC-H has 22 queries");
    // From the last, since `:1` is the start of `:10`.
    let parameters = PARAMETERS[number - 1].iter().enumerate().rev();
    let sql =
        parameters.fold(template.to_owned(), |sql, (index, value)| sql.replace(&format!(":{}", index + 1), value));
    // Query 1 gives its interval a precision, and query 15 creates a view, reads it and drops it.
    let sql = sql.replace("day (3)", "day").replace("revenue:s", "revenue");
    match sql.split(';').collect_tuple() {
        Some((create, select, _drop, _)) => {
            format!("{}) {select}", create.replacen("create view", "with", 1).replacen(") as", ") as (", 1))
        }
        None => sql,
    }
}
