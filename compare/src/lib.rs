//! Runs a query with the extension and without it, checks that the answers agree, and reports time and memory.
//!
//! `sharpcq bench` and the benchmarks of `datafusion-sharpcq` share this inner crate. Its interface is not promised.

mod chart;
pub mod svg;

use std::cmp::Ordering;
use std::num::NonZeroUsize;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::common::exec_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryLimit, MemoryPool, PeakRecordingPool, human_readable_size,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SQLOptions, SessionContext};
use futures::channel::oneshot;
use futures::future::{self, Either};
use itertools::Itertools;
use serde::Serialize;

pub use self::chart::chart;

/// A plan that takes longer than this is not run again.
const SLOW: Duration = Duration::from_secs(2);
/// How long a plan that was cut off gets to release its memory before the next one starts.
const WIND_DOWN: Duration = Duration::from_secs(5);
/// Sums of floats depend on the order of the rows, so they need agree only to this fraction.
const FLOAT_TOLERANCE: f64 = 1e-6;

/// What to compare.
pub struct Query<'a> {
    /// The label in the report.
    pub name: &'a str,
    /// What runs with the extension.
    pub sql: &'a str,
    /// What runs without it: the same, unless stock DataFusion needs another spelling.
    pub naive_sql: &'a str,
}

/// How much effort a comparison may take.
pub struct Effort {
    /// The time reported is the median of this many runs.
    pub runs: NonZeroUsize,
    /// When one run of the naive plan is cut off.
    pub naive_time: Duration,
    /// The bytes that the naive plan may reserve, if the session has no limit of its own.
    pub naive_memory: usize,
}

/// The figures of one query.
#[derive(Debug, Serialize)]
pub struct Comparison {
    /// The query's label.
    pub name: String,
    /// The query's text.
    pub sql: String,
    /// The number of rows in the answer.
    pub rows: usize,
    /// The plan with the extension.
    pub sharpcq: Measurement,
    /// The plan without it.
    pub naive: Measurement,
    /// Naive time over our time; a lower bound if the naive plan was cut off.
    pub speedup: f64,
    /// Whether the naive plan finished, so that the answers were compared.
    pub answers_checked: bool,
}

/// The figures of one plan.
#[derive(Debug, Serialize)]
pub struct Measurement {
    /// From SQL text to the last row, or to the cut-off.
    pub seconds: f64,
    /// The most that was reserved from the memory pool at one time.
    pub peak_bytes: usize,
    /// Why the plan did not finish.
    pub cut_off: Option<CutOff>,
}

/// Why a naive plan did not finish.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CutOff {
    /// It reached [`Effort::naive_time`].
    TimeLimit,
    /// It exhausted the memory pool, or the disk that it spills to.
    OutOfMemory,
}

/// Measures a query in `ctx` and in `naive_ctx`, which are left as they were. `announce` is told of each run as it starts.
///
/// Fails if the answers differ as multisets of rows.
pub async fn compare(
    [ctx, naive_ctx]: [&SessionContext; 2],
    query: &Query<'_>,
    limits: &Effort,
    announce: impl Fn(&str),
) -> Result<Comparison> {
    let pool = ctx.runtime_env().memory_pool.clone();
    let naive_pool = match pool.memory_limit() {
        MemoryLimit::Finite(_) => pool.clone(),
        _ => Arc::new(GreedyMemoryPool::new(limits.naive_memory)),
    };
    let announce = |plan: &str, run: usize| announce(&format!("{}: {plan} plan, run {run}", query.name));

    let ours = Contender::new(ctx, query.sql, pool, None)?;
    let (sharpcq, answer) = ours.measure(limits.runs, |run| announce("sharpcq", run)).await?;
    let theirs = Contender::new(naive_ctx, query.naive_sql, naive_pool, Some(limits.naive_time))?;
    let naive = theirs.measure(limits.runs, |run| announce("naive", run)).await;
    let (naive, naive_answer) =
        naive.map_err(|error| error.context(format!("{}: the naive plan failed", query.name)))?;

    let answers_checked = naive.cut_off.is_none();
    if answers_checked && let Some(difference) = difference(&sorted_rows(&answer)?, &sorted_rows(&naive_answer)?) {
        return exec_err!("{}: the answers differ: {difference}", query.name);
    }
    Ok(Comparison {
        name: query.name.to_owned(),
        sql: query.sql.to_owned(),
        rows: answer.iter().map(RecordBatch::num_rows).sum(),
        speedup: naive.seconds / sharpcq.seconds,
        sharpcq,
        naive,
        answers_checked,
    })
}

/// The comparisons as a table for people.
pub fn table(comparisons: &[Comparison]) -> Result<String> {
    fn at_least(comparison: &Comparison) -> &'static str {
        if comparison.naive.cut_off.is_some() { "> " } else { "" }
    }
    fn verdict(comparison: &Comparison) -> &'static str {
        match comparison.naive.cut_off {
            None => "same",
            Some(CutOff::TimeLimit) => "not checked: naive plan cut off at the time limit",
            Some(CutOff::OutOfMemory) => "not checked: naive plan ran out of memory",
        }
    }
    let column = |cell: fn(&Comparison) -> String| -> ArrayRef {
        Arc::new(StringArray::from_iter_values(comparisons.iter().map(cell)))
    };
    let batch = RecordBatch::try_from_iter([
        ("query", column(|c| c.name.clone())),
        ("sharpcq time", column(|c| time(c.sharpcq.seconds))),
        ("naive time", column(|c| format!("{}{}", at_least(c), time(c.naive.seconds)))),
        ("speed-up", column(|c| format!("{}{:.1}x", at_least(c), c.speedup))),
        ("sharpcq memory", column(|c| human_readable_size(c.sharpcq.peak_bytes))),
        ("naive memory", column(|c| human_readable_size(c.naive.peak_bytes))),
        ("answers", column(|c| verdict(c).to_owned())),
    ])?;
    Ok(pretty_format_batches(&[batch])?.to_string())
}

/// A duration for people.
pub fn time(seconds: f64) -> String {
    match seconds.abs() {
        ..0.001 => format!("{:.3} ms", seconds * 1000.0),
        ..1.0 => format!("{:.1} ms", seconds * 1000.0),
        _ => format!("{seconds:.2} s"),
    }
}

/// One of the two plans, in a copy of the session that records its memory.
struct Contender<'a> {
    ctx: SessionContext,
    sql: &'a str,
    pool: Arc<PeakRecordingPool>,
    /// Set for the naive plan, the only one that is ever cut off.
    naive_time: Option<Duration>,
}

impl<'a> Contender<'a> {
    fn new(
        ctx: &SessionContext,
        sql: &'a str,
        pool: Arc<dyn MemoryPool>,
        naive_time: Option<Duration>,
    ) -> Result<Self> {
        let pool = Arc::new(PeakRecordingPool::new(pool));
        let runtime = RuntimeEnvBuilder::from_runtime_env(&ctx.runtime_env()).with_memory_pool(pool.clone());
        let state = SessionStateBuilder::new_from_existing(ctx.state()).with_runtime_env(runtime.build_arc()?);
        let ctx = SessionContext::new_with_state(state.build());
        Ok(Self { ctx, sql, pool, naive_time })
    }

    /// The figures, and the answer, which is empty after a cut-off.
    async fn measure(&self, runs: NonZeroUsize, announce: impl Fn(usize)) -> Result<(Measurement, Vec<RecordBatch>)> {
        let reserved_by_others = self.pool.reserved();
        let measurement = |time: Duration, cut_off| Measurement {
            seconds: time.as_secs_f64(),
            peak_bytes: self.pool.peak_reserved(),
            cut_off,
        };
        let (mut times, mut answer) = (Vec::new(), Vec::new());
        while times.len() < runs.get() && times.last().is_none_or(|time| *time < SLOW) {
            announce(times.len() + 1);
            let start = Instant::now();
            let outcome = self.run_once().await?;
            let time = start.elapsed();
            match outcome {
                Ok(batches) => answer = batches,
                // The cut-off of a repeat takes nothing away from the runs that finished.
                Err(_) if !times.is_empty() => break,
                Err(cut_off) => {
                    while self.pool.reserved() > reserved_by_others && start.elapsed() < time + WIND_DOWN {
                        sleep(Duration::from_millis(10)).await;
                    }
                    return Ok((measurement(time, Some(cut_off)), Vec::new()));
                }
            }
            times.push(time);
        }
        times.sort();
        Ok((measurement(times[(times.len() - 1) / 2], None), answer))
    }

    async fn run_once(&self) -> Result<Result<Vec<RecordBatch>, CutOff>> {
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
        let query = self.ctx.sql_with_options(self.sql, read_only).await?;
        let Some(limit) = self.naive_time else { return query.collect().await.map(Ok) };

        // As a task of its own, a plan that never yields cannot hold up the deadline.
        let task = SpawnedTask::spawn(query.collect());
        match future::select(Box::pin(task.join_unwind()), Box::pin(sleep(limit))).await {
            Either::Left((joined, _)) => match joined.map_err(|error| DataFusionError::ExecutionJoin(error.into()))? {
                Err(error) if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) => {
                    Ok(Err(CutOff::OutOfMemory))
                }
                answer => answer.map(Ok),
            },
            Either::Right(_) => Ok(Err(CutOff::TimeLimit)),
        }
    }
}

/// Sleeps on a thread of its own, because Tokio's timers fire late while all its workers are busy.
async fn sleep(duration: Duration) {
    let (ring, rung) = oneshot::channel();
    let (_waiting, abandoned) = mpsc::channel::<()>();
    thread::spawn(move || ring.send(abandoned.recv_timeout(duration)));
    rung.await.ok();
}

/// A row of an answer: the values that must match exactly, and those that may be rounded differently.
#[derive(Clone, Default)]
struct Row {
    exact: Vec<Option<String>>,
    floats: Vec<f64>,
}

impl Row {
    fn order(&self, other: &Self) -> Ordering {
        let mut floats = self.floats.iter().zip(&other.floats).map(|(a, b)| a.total_cmp(b));
        self.exact.cmp(&other.exact).then_with(|| floats.find(|order| order.is_ne()).unwrap_or(Ordering::Equal))
    }

    fn matches(&self, other: &Self) -> bool {
        let close = |(a, b): (&f64, &f64)| {
            a == b || (a - b).abs() < FLOAT_TOLERANCE * a.abs().min(b.abs()).max(FLOAT_TOLERANCE)
        };
        self.exact == other.exact
            && self.floats.len() == other.floats.len()
            && self.floats.iter().zip(&other.floats).all(close)
    }

    fn show(&self) -> String {
        let exact = self.exact.iter().map(|value| value.as_deref().unwrap_or("NULL").to_owned());
        exact.chain(self.floats.iter().map(f64::to_string)).join(", ")
    }
}

fn sorted_rows(batches: &[RecordBatch]) -> Result<Vec<Row>> {
    let mut all = Vec::new();
    for batch in batches {
        let mut rows = vec![Row::default(); batch.num_rows()];
        for column in batch.columns() {
            let text = ArrayFormatter::try_new(column, &FormatOptions::default())?;
            let nulls = column.logical_nulls();
            let floats = column.data_type().is_floating().then(|| cast(column, &DataType::Float64)).transpose()?;
            for (index, row) in rows.iter_mut().enumerate() {
                match floats.as_ref().map(|floats| floats.as_primitive::<Float64Type>().value(index)) {
                    _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(index)) => row.exact.push(None),
                    Some(float) if float.is_finite() => row.floats.push(float),
                    _ => row.exact.push(Some(text.value(index).try_to_string()?)),
                }
            }
        }
        all.append(&mut rows);
    }
    all.sort_by(Row::order);
    Ok(all)
}

fn difference(ours: &[Row], naive: &[Row]) -> Option<String> {
    if ours.len() != naive.len() {
        return Some(format!("sharpcq gives {} rows and the naive plan {}", ours.len(), naive.len()));
    }
    let (ours, naive) = ours.iter().zip(naive).find(|(ours, naive)| !ours.matches(naive))?;
    Some(format!("sharpcq gives ({}) where the naive plan gives ({})", ours.show(), naive.show()))
}
