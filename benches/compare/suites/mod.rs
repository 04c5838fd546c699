//! The suites. Each answers one question, and gives no report if `--only` selects none of its queries.

mod bound;
mod cancel;
mod large;
mod planning;
mod queries;
mod scaling;
mod threads;
mod tpch;

use datafusion::error::Result;

use crate::options::{Options, Suite};
use crate::report::Report;

pub async fn run(suite: Suite, options: &Options) -> Result<Option<Report>> {
    match suite {
        Suite::Queries => queries::run(options).await,
        Suite::Scaling => scaling::run(options).await,
        Suite::Large => large::run(options).await,
        Suite::Threads => threads::run(options).await,
        Suite::Tpch => tpch::run(options).await,
        Suite::Bound => bound::run(options).await,
        Suite::Planning => planning::run(options).await,
        Suite::Cancel => cancel::run(options).await,
    }
}
