//! How long after its stream is dropped does a count still hold memory?

use std::thread;
use std::time::{Duration, Instant};

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryPool, human_readable_size};
use futures::TryStreamExt;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;

use crate::data::Dataset;
use crate::measure::{Session, median};
use crate::options::Options;
use crate::progress;
use crate::report::Report;

const SCALE: f64 = 4.0;
/// The milliseconds after which the stream is dropped, so as to meet loading, indexing and counting.
const DELAYS: [u64; 8] = [10, 25, 50, 100, 200, 400, 800, 1600];
const POLL: Duration = Duration::from_micros(100);
const GIVE_UP: Duration = Duration::from_secs(30);

/// Long counts, each in another kernel.
const CASES: [(&str, &str); 4] = [
    (
        "long_reach",
        "SELECT COUNT(DISTINCT a.src, d.dst) FROM follows a JOIN follows b ON b.src = a.dst
         JOIN follows c ON c.src = b.dst JOIN follows d ON d.src = c.dst",
    ),
    (
        "five_cycles",
        "SELECT COUNT(*) FROM follows a JOIN follows b ON b.src = a.dst JOIN follows c ON c.src = b.dst
         JOIN follows d ON d.src = c.dst JOIN follows e ON e.src = d.dst AND e.dst = a.src",
    ),
    ("wide_predicate", "SELECT COUNT(*) FROM tracks a, tracks b, tracks c WHERE (a.id * b.id + c.id) % 7 = 0"),
    (
        "streamed_answers",
        "SELECT DISTINCT t.track, p.playlist, u.country FROM track_moods t JOIN playlist_moods p USING (mood)
         CROSS JOIN listeners u",
    ),
];

#[derive(Serialize)]
struct Row {
    name: &'static str,
    drops: Vec<Sample>,
}

impl Row {
    fn summary(&self, statistic: fn(Vec<f64>) -> f64) -> String {
        match self.drops.is_empty() {
            true => "too short to cancel".into(),
            false => time(statistic(self.drops.iter().map(|sample| sample.seconds).collect())),
        }
    }
}

#[derive(Serialize)]
struct Sample {
    /// How long the query had run.
    after_seconds: f64,
    reserved_bytes: usize,
    /// From the drop until nothing is reserved.
    seconds: f64,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let cases = CASES.into_iter().filter(|(name, _)| options.selects(name)).collect_vec();
    if cases.is_empty() {
        return Ok(None);
    }
    let session = Session::new(&Dataset::music(options.scale(SCALE))?).await?;

    let mut rows = vec![];
    for (index, &(name, sql)) in cases.iter().enumerate() {
        progress::item(index, cases.len(), name);
        let mut drops = vec![];
        for delay in DELAYS.into_iter().step_by(if options.quick { 4 } else { 1 }) {
            let sample = drop_after(&session, sql, Duration::from_millis(delay)).await;
            drops.extend(sample.map_err(|error| error.context(name))?);
        }
        rows.push(Row { name, drops });
    }
    let report = Report::new(
        &rows,
        &[
            ("query", |row| row.name.into()),
            ("drops", |row| row.drops.len().to_string()),
            ("median", |row| row.summary(median)),
            ("worst", |row| row.summary(|seconds| seconds.into_iter().fold(0.0, f64::max))),
            ("most reserved", |row| {
                human_readable_size(row.drops.iter().map(|sample| sample.reserved_bytes).max().unwrap_or(0))
            }),
        ],
    )?;
    Ok(Some(report.with_note("Times run from dropping the stream until the memory pool is empty.")))
}

/// Gives no sample if by then the query has ended, or has not yet reserved anything.
async fn drop_after(session: &Session, sql: &str, delay: Duration) -> Result<Option<Sample>> {
    let mut stream = session.ctx.sql(sql).await?.execute_stream().await?;
    let start = Instant::now();
    // `timeout` alone does not end a stream that is always ready.
    while let Some(left) = delay.checked_sub(start.elapsed())
        && let Ok(batch) = tokio::time::timeout(left, stream.try_next()).await
    {
        if batch?.is_none() {
            return Ok(None);
        }
    }
    let (reserved_bytes, dropped) = (session.pool.reserved(), Instant::now());
    drop(stream);
    // This thread is not one of Tokio's workers, and its own sleep is finer than Tokio's.
    while session.pool.reserved() > 0 {
        if dropped.elapsed() > GIVE_UP {
            return exec_err!("memory is still reserved {GIVE_UP:?} after the stream was dropped");
        }
        thread::sleep(POLL);
    }
    let (after_seconds, seconds) = ((dropped - start).as_secs_f64(), dropped.elapsed().as_secs_f64());
    Ok((reserved_bytes > 0).then_some(Sample { after_seconds, reserved_bytes, seconds }))
}
