//! Does any statement take more than 1.15 times its time in a plain session, plus 2 ms?

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;

use super::tpch;
use crate::bound::{SHAPES, Storage, generated, register};
use crate::data::Dataset;
use crate::measure::{Session, fastest_by_turns};
use crate::options::Options;
use crate::progress;
use crate::report::Report;

const FACTOR: f64 = 1.15;
const ALLOWANCE: f64 = 0.002;
/// The rows of the largest table.
const SIZES: [(&str, f64); 3] = [("small", 5e3), ("medium", 1e5), ("large", 1e6)];
/// At each size. They take the kinds of storage in turn.
const STATEMENTS: u64 = 210;
/// A shared machine is noisy, and for seconds on end. So the statements that are beyond the bound are run again once the
/// others have had their turn, in up to this many rounds of this many runs.
const ROUNDS: usize = 10;
const RUNS: usize = 2;
/// The statements that the table shows.
const SHOWN: usize = 25;

#[derive(Serialize)]
struct Row {
    name: String,
    sql: String,
    on: f64,
    plain: f64,
    /// The time with the extension, less the allowance, over that without.
    ratio: f64,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let mut rows = vec![];
    for ((size, sales), (turn, storage)) in SIZES.into_iter().cartesian_product((0..).zip(Storage::ALL)) {
        let seeds = (turn..STATEMENTS).step_by(Storage::ALL.len());
        let statements = SHAPES.map(|(name, sql)| (name.to_owned(), sql.to_owned())).into_iter();
        let statements = statements.chain(seeds.map(|seed| (format!("{seed:03}"), generated(seed))));
        let statements = statements.map(|(name, sql)| (format!("{size}/{storage:?}/{name}").to_lowercase(), sql));
        let statements = statements.filter(|(name, _)| options.selects(name)).collect_vec();
        if !statements.is_empty() {
            let sessions =
                [Session::empty(SessionConfig::new())?.with_extension(), Session::empty(SessionConfig::new())?];
            register(sessions.each_ref().map(|own| &own.ctx), options.scale(sales).max(1e3) as usize, storage).await?;
            rows.extend(measure(&sessions, statements, options).await?);
        }
    }
    let statements = tpch::queries().map(|(name, sql)| (format!("tpch/{name}"), sql));
    let statements = statements.filter(|(name, _)| options.selects(name)).collect_vec();
    if !statements.is_empty() {
        let data = Dataset::tpch(options.scale(1.0))?;
        let sessions =
            [Session::with_config(&data, tpch::config()).await?, Session::stock(&data, tpch::config()).await?];
        rows.extend(measure(&sessions, statements, options).await?);
    }
    rows.sort_by(|a, b| b.ratio.total_cmp(&a.ratio));
    let Some(worst) = rows.first() else { return Ok(None) };

    let beyond = rows.iter().filter(|row| row.ratio > FACTOR).count();
    let mean = (rows.iter().map(|row| (row.on / row.plain).ln()).sum::<f64>() / rows.len() as f64).exp();
    let note = format!(
        "{beyond} of {} statements are beyond the bound. The worst ratio is {:.2}, and on / plain is {mean:.2} in the geometric mean.",
        rows.len(),
        worst.ratio
    );
    let worst = Report::new(
        &rows[..rows.len().min(SHOWN)],
        &[
            ("statement", |row| row.name.clone()),
            ("on", |row| time(row.on)),
            ("plain", |row| time(row.plain)),
            ("(on - 2 ms) / plain", |row| format!("{:.2}", row.ratio)),
        ],
    )?;
    Ok(Some(Report::with_table(&rows, worst.table)?.with_note(note)))
}

async fn measure(sessions: &[Session; 2], statements: Vec<(String, String)>, options: &Options) -> Result<Vec<Row>> {
    let unmeasured = |(name, sql)| Row { name, sql, on: f64::INFINITY, plain: f64::INFINITY, ratio: f64::INFINITY };
    let mut rows = statements.into_iter().map(unmeasured).collect_vec();
    for _ in 0..options.runs(ROUNDS) {
        let open = rows.iter_mut().filter(|row| row.ratio > FACTOR).collect_vec();
        let total = open.len();
        for (index, row) in open.into_iter().enumerate() {
            progress::item(index, total, &row.name);
            let ([on, plain], lens) = fastest_by_turns(sessions, &row.sql, options.runs(RUNS)).await?;
            if lens[0] != lens[1] {
                return exec_err!("{} has {} rows with the extension, and {} without", row.name, lens[0], lens[1]);
            }
            (row.on, row.plain) = (row.on.min(on), row.plain.min(plain));
            row.ratio = (row.on - ALLOWANCE) / row.plain;
        }
    }
    Ok(rows)
}
