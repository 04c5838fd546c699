//! What does a second thread gain on the queries that do the most work for each input row?

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;

use crate::data::Dataset;
use crate::measure::{Figures, Session, by_turns};
use crate::options::Options;
use crate::progress;
use crate::report::Report;
use crate::workload::{self, Kind};

const RUNS: usize = 15;
/// Large enough for planning and thread starts not to matter.
const SCALE: f64 = 4.0;

#[derive(Serialize)]
struct Row {
    name: &'static str,
    one_partition: Figures,
    two_partitions: Figures,
    speedup: f64,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let cases =
        workload::ALL.iter().filter(|case| case.kind == Kind::Reach && options.selects(case.name)).collect_vec();
    if cases.is_empty() {
        return Ok(None);
    }
    let data = Dataset::music(options.scale(SCALE))?;
    let session = |partitions| Session::with_config(&data, SessionConfig::new().with_target_partitions(partitions));
    let sessions = [session(1).await?, session(2).await?];

    let mut rows = vec![];
    for (index, case) in cases.iter().enumerate() {
        progress::item(index, cases.len(), case.name);
        let [(one, answer), (two, other_answer)] = by_turns(&sessions, case.sql, options.runs(RUNS)).await?;
        if answer != other_answer {
            return exec_err!("{}: one partition and two give different answers", case.name);
        }
        rows.push(Row { name: case.name, one_partition: one, two_partitions: two, speedup: one.seconds / two.seconds });
    }
    let report = Report::new(
        &rows,
        &[
            ("query", |row| row.name.into()),
            ("1 partition", |row| time(row.one_partition.seconds)),
            ("2 partitions", |row| time(row.two_partitions.seconds)),
            ("speed-up", |row| format!("{:.2}x", row.speedup)),
        ],
    );
    report.map(Some)
}
