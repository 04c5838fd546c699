//! Does any statement take more than 1.15 times its time in a plain session, plus 2 ms?

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;

use super::tpch;
use crate::bound::{FAMILIES, SHAPES, Storage, register};
use crate::data::Dataset;
use crate::measure::{Session, fastest_by_turns};
use crate::options::Options;
use crate::progress;
use crate::report::Report;

const FACTOR: f64 = 1.15;
const ALLOWANCE: f64 = 0.002;
/// The rows of the largest table, and whether statements are generated for it. The last is condensed while it is read.
const SIZES: [(&str, f64, bool); 4] =
    [("small", 5e3, true), ("medium", 1e5, true), ("large", 1e6, true), ("huge", 3e6, false)];
/// The speed of a shared machine changes from second to second, so only runs that follow each other are compared: a round
/// has this many of each session.
const RUNS: usize = 2;
/// One round can err either way. A statement is timed until this many more of its rounds are within the bound than beyond
/// it, or until it has had all `ROUNDS`. Its median round counts.
const LEAD: usize = 2;
const ROUNDS: usize = 41;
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
    for ((size, sales, generates), (turn, storage)) in SIZES.into_iter().cartesian_product((0..).zip(Storage::ALL)) {
        // Generated statements take the kinds of storage in turn.
        let seeds = |count| (turn..count).step_by(Storage::ALL.len()).filter(|_| generates);
        let statements = SHAPES.map(|(name, sql)| (name.to_owned(), sql.to_owned())).into_iter();
        let statements = statements.chain(FAMILIES.into_iter().flat_map(|(family, count, generate)| {
            seeds(count).map(move |seed| (format!("{family}{seed:03}"), generate(seed)))
        }));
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
    let ratio = |[on, plain]: [f64; 2]| (on - ALLOWANCE) / plain;
    let median = |rounds: &[[f64; 2]]| rounds.get(rounds.len() / 2).copied();
    let mut all = statements.into_iter().map(|(name, sql)| (name, sql, vec![])).collect_vec();
    for round in 0..options.runs(ROUNDS).max(options.rounds) {
        let is_in_doubt = |rounds: &[_]| 2 * rounds.partition_point(|&own| ratio(own) <= FACTOR) < rounds.len() + LEAD;
        let open = all.iter_mut().filter(|own| round < options.rounds || is_in_doubt(&own.2)).collect_vec();
        let total = open.len();
        for (index, (name, sql, rounds)) in open.into_iter().enumerate() {
            progress::item(index, total, name);
            let (times, lens) = fastest_by_turns(sessions, sql, options.runs(RUNS), round % 2).await?;
            if lens[0] != lens[1] {
                return exec_err!("{name} has {} rows with the extension, and {} without", lens[0], lens[1]);
            }
            rounds.insert(rounds.partition_point(|&own| ratio(own) < ratio(times)), times);
        }
    }
    let row = |(name, sql, rounds): (_, _, Vec<_>)| {
        median(&rounds).map(|times| Row { name, sql, on: times[0], plain: times[1], ratio: ratio(times) })
    };
    Ok(all.into_iter().filter_map(row).collect())
}
