//! The suites. Each answers one question, and gives no report if `--only` selects none of its queries.

mod cancel;
mod planning;
mod queries;
mod scaling;
mod threads;
mod tpch;

use datafusion::error::Result;

use crate::options::Options;
use crate::report::Report;

/// The bytes that a naive plan may reserve. Past them it spills, or counts as cut off.
const NAIVE_MEMORY: usize = 4 << 30;

#[derive(Clone, Copy)]
pub enum Suite {
    Queries,
    Scaling,
    Threads,
    Tpch,
    Planning,
    Cancel,
}

impl Suite {
    pub const ALL: [Self; 6] = [Self::Queries, Self::Scaling, Self::Threads, Self::Tpch, Self::Planning, Self::Cancel];

    pub fn name(self) -> &'static str {
        match self {
            Self::Queries => "queries",
            Self::Scaling => "scaling",
            Self::Threads => "threads",
            Self::Tpch => "tpch",
            Self::Planning => "planning",
            Self::Cancel => "cancel",
        }
    }

    pub async fn run(self, options: &Options) -> Result<Option<Report>> {
        match self {
            Self::Queries => queries::run(options).await,
            Self::Scaling => scaling::run(options).await,
            Self::Threads => threads::run(options).await,
            Self::Tpch => tpch::run(options).await,
            Self::Planning => planning::run(options).await,
            Self::Cancel => cancel::run(options).await,
        }
    }
}
