//! Do time and memory follow the input, for queries of #-width 1 or degree 1, and for those that sort? Their joins grow
//! faster than that.

use datafusion::error::Result;
use datafusion::execution::memory_pool::human_readable_size;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;

use crate::data::Dataset;
use crate::measure::{Figures, Session, by_turns};
use crate::options::Options;
use crate::progress;
use crate::report::Report;
use crate::workload::{
    ACTIVITY_TRIPLES, Case, FOLLOW_CHAINS, FOLLOWS_NEAR_A_LIKE, LATER_AND_HIGHER, MONTHLY_DEVICES, ON_AIR_TOGETHER,
    PLAY_LIKE_PAIRS, THREE_STEPS,
};

const RUNS: usize = 15;
const CASES: [(Case, &str); 8] = [
    (FOLLOW_CHAINS, "#-width 1"),
    (FOLLOWS_NEAR_A_LIKE, "#-width 1"),
    (PLAY_LIKE_PAIRS, "degree 1"),
    (ACTIVITY_TRIPLES, "degree 1"),
    (MONTHLY_DEVICES, "sorted"),
    (THREE_STEPS, "sorted"),
    (ON_AIR_TOGETHER, "sorted"),
    (LATER_AND_HIGHER, "sorted"),
];

#[derive(Serialize)]
struct Row {
    name: &'static str,
    class: &'static str,
    at_1x: Figures,
    at_10x: Figures,
    time_ratio: f64,
    memory_ratio: f64,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let cases = CASES.into_iter().filter(|(case, _)| options.selects(case.name)).collect_vec();
    if cases.is_empty() {
        return Ok(None);
    }
    let (small, large) = (Dataset::music(options.scale(1.0))?, Dataset::music(options.scale(10.0))?);
    let sessions = [Session::new(&small).await?, Session::new(&large).await?];

    let mut rows = vec![];
    for (index, &(case, class)) in cases.iter().enumerate() {
        progress::item(index, cases.len(), case.name);
        let [(at_1x, _), (at_10x, _)] = by_turns(&sessions, case.sql, options.runs(RUNS)).await?;
        let time_ratio = at_10x.seconds / at_1x.seconds;
        let memory_ratio = at_10x.peak_bytes as f64 / at_1x.peak_bytes as f64;
        rows.push(Row { name: case.name, class, at_1x, at_10x, time_ratio, memory_ratio });
    }
    let report = Report::new(
        &rows,
        &[
            ("query", |row| row.name.into()),
            ("class", |row| row.class.into()),
            ("time at 1x", |row| time(row.at_1x.seconds)),
            ("time at 10x", |row| time(row.at_10x.seconds)),
            ("time ratio", |row| format!("{:.1}", row.time_ratio)),
            ("memory at 1x", |row| human_readable_size(row.at_1x.peak_bytes)),
            ("memory at 10x", |row| human_readable_size(row.at_10x.peak_bytes)),
            ("memory ratio", |row| format!("{:.1}", row.memory_ratio)),
        ],
    );
    report.map(Some)
}
