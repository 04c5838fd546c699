//! How much faster than the naive plan is each kind of query?

use std::num::NonZeroUsize;
use std::time::Duration;

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::prelude::{SessionConfig, SessionContext};
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::{Comparison, Effort, Query, compare, table};

use crate::data::Dataset;
use crate::measure::Session;
use crate::options::{NAIVE_MEMORY, Options};
use crate::progress;
use crate::report::Report;
use crate::workload::{self, Kind};

const RUNS: usize = 3;
/// A scale at which every naive plan finishes.
const SAMPLE_SCALE: f64 = 0.01;
const SAMPLE_LIMITS: Effort =
    Effort { runs: NonZeroUsize::MIN, naive_time: Duration::from_secs(60), naive_memory: NAIVE_MEMORY };

#[derive(Serialize)]
struct Row<'a> {
    kind: Kind,
    #[serde(flatten)]
    comparison: &'a Comparison,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let cases = workload::ALL.into_iter().filter(|case| options.selects(case.name)).collect_vec();
    if cases.is_empty() {
        return Ok(None);
    }
    let (full, sample) = (both(options.scale(1.0)).await?, both(SAMPLE_SCALE).await?);
    let runs = NonZeroUsize::new(options.runs(RUNS)).unwrap_or(NonZeroUsize::MIN);
    let limits = Effort { runs, naive_time: options.time_limit, naive_memory: NAIVE_MEMORY };

    let mut comparisons = vec![];
    for (index, case) in cases.iter().enumerate() {
        progress::item(index, cases.len(), case.name);
        let query = Query { name: case.name, sql: case.sql, naive_sql: case.sql };
        let announce = |step: &str| progress::step(index, cases.len(), step);
        let comparison = compare(full.each_ref(), &query, &limits, announce).await?;
        if !comparison.answers_checked
            && !compare(sample.each_ref(), &query, &SAMPLE_LIMITS, announce).await?.answers_checked
        {
            return exec_err!("{}: the naive plan does not finish even at scale {SAMPLE_SCALE}", case.name);
        }
        comparisons.push(comparison);
    }

    let labelled = cases.iter().map(|case| case.kind).zip(&comparisons).collect_vec();
    let rows = labelled.iter().map(|&(kind, comparison)| Row { kind, comparison }).collect_vec();
    let mut report = Report::with_table(&rows, table(&comparisons)?)?;
    report.chart = Some(sharpcq_compare::chart(&labelled.iter().map(|&(kind, own)| (kind.name(), own)).collect_vec()));
    let means = rows.chunk_by(|a, b| a.kind == b.kind).map(mean_speedup).join(", ");
    report.notes.push(format!("Geometric mean of the speed-ups: {means}."));
    if comparisons.iter().any(|comparison| !comparison.answers_checked) {
        report.notes.push(format!(
            "A naive plan is cut off after {:?}. Where one was, the answers are the same at scale {SAMPLE_SCALE}.",
            options.time_limit
        ));
    }
    Ok(Some(report))
}

/// A session with the extension, and a stock one.
async fn both(scale: f64) -> Result<[SessionContext; 2]> {
    let data = Dataset::music(scale)?;
    Ok([Session::new(&data).await?.ctx, Session::stock(&data, SessionConfig::new()).await?.ctx])
}

/// Of queries of one kind.
fn mean_speedup(rows: &[Row]) -> String {
    let mean = rows.iter().map(|row| row.comparison.speedup.ln()).sum::<f64>() / rows.len() as f64;
    let at_least = if rows.iter().any(|row| row.comparison.naive.cut_off.is_some()) { "> " } else { "" };
    format!("{} {at_least}{:.1}x", rows[0].kind.name(), mean.exp())
}
