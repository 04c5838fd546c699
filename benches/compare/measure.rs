//! Timing of queries that are known to finish. Those that may have to be cut off go through `compare`.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{PeakRecordingPool, UnboundedMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sharpcq::SharpCqContextExt;
use serde::Serialize;

use crate::data::Dataset;

/// A session with the tables of a data set.
pub struct Session {
    pub ctx: SessionContext,
    pub pool: Arc<PeakRecordingPool>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Figures {
    /// From SQL text to the last row.
    pub seconds: f64,
    /// The most that was reserved from the memory pool at one time.
    pub peak_bytes: usize,
}

impl Session {
    pub async fn new(data: &Dataset) -> Result<Self> {
        Self::with_config(data, SessionConfig::new()).await
    }

    pub async fn with_config(data: &Dataset, config: SessionConfig) -> Result<Self> {
        Self::stock(data, config).await.map(Self::with_extension)
    }

    pub fn with_extension(self) -> Self {
        Self { ctx: self.ctx.enable_sharpcq(), ..self }
    }

    /// One that never had the extension. Switching it off would leave the rules for every statement.
    pub async fn stock(data: &Dataset, config: SessionConfig) -> Result<Self> {
        let session = Self::empty(config)?;
        data.register(&session.ctx).await.map(|()| session)
    }

    /// The same without tables.
    pub fn empty(config: SessionConfig) -> Result<Self> {
        let pool = Arc::new(PeakRecordingPool::new(Arc::new(UnboundedMemoryPool::default())));
        let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool.clone()).build_arc()?;
        Ok(Self { ctx: SessionContext::new_with_config_rt(config, runtime), pool })
    }

    async fn run(&self, sql: &str) -> Result<(Figures, Vec<RecordBatch>)> {
        self.pool.reset_peak();
        let start = Instant::now();
        let answer = self.ctx.sql(sql).await?.collect().await?;
        Ok((Figures { seconds: start.elapsed().as_secs_f64(), peak_bytes: self.pool.peak_reserved() }, answer))
    }
}

/// Runs `sql` in two sessions by turns, so that a change in the machine's load falls on both. Gives for each the median
/// time, the highest peak, and the answer.
pub async fn by_turns(sessions: &[Session; 2], sql: &str, runs: usize) -> Result<[(Figures, Vec<RecordBatch>); 2]> {
    let mut outcomes = [vec![], vec![]];
    for _ in 0..runs {
        for (session, outcomes) in sessions.iter().zip(&mut outcomes) {
            outcomes.push(session.run(sql).await?);
        }
    }
    Ok(outcomes.map(|mut outcomes| {
        let seconds = median(outcomes.iter().map(|(figures, _)| figures.seconds));
        let peak_bytes = outcomes.iter().map(|(figures, _)| figures.peak_bytes).max().unwrap_or(0);
        (Figures { seconds, peak_bytes }, outcomes.swap_remove(0).1)
    }))
}

/// The same, but gives the least times, and the rows of each answer. The session `first` begins.
pub async fn fastest_by_turns(
    sessions: &[Session; 2],
    sql: &str,
    runs: usize,
    first: usize,
) -> Result<([f64; 2], [usize; 2])> {
    let (mut times, mut rows) = ([f64::INFINITY; 2], [0; 2]);
    for _ in 0..runs {
        for side in [first, 1 - first] {
            let (figures, answer) = sessions[side].run(sql).await?;
            (times[side], rows[side]) =
                (times[side].min(figures.seconds), answer.iter().map(RecordBatch::num_rows).sum());
        }
    }
    Ok((times, rows))
}

/// The middle one of at least one value.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2]
}

/// Whether the extension's operator is in the plan.
pub fn is_rewritten(plan: &dyn ExecutionPlan) -> bool {
    displayable(plan).indent(false).to_string().contains("SharpCountExec")
}
