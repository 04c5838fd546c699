//! Fast `COUNT(DISTINCT …)` over joins for Apache DataFusion, without producing the join.
//!
//! ```
//! use datafusion::prelude::SessionContext;
//! use datafusion_sharpcq::SharpCqContextExt;
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! let ctx = SessionContext::new().enable_sharpcq();
//! ctx.sql("CREATE TABLE edges (src INT, dst INT) AS VALUES (1, 2), (1, 3), (2, 4), (3, 4)").await?;
//! let pairs = ctx.sql("SELECT COUNT(DISTINCT a.src, b.dst) FROM edges a JOIN edges b ON a.dst = b.src").await?;
//! pairs.show().await?;
//! # Ok(())
//! # }
//! ```
//!
//! # The path of that query
//!
//! 1. `rules` mends DataFusion's plan, and gives `COUNT(DISTINCT a, b)` its meaning.
//! 2. `planner` wraps the session's query planner, and sees the optimised logical plan.
//! 3. `recognize` reads the aggregate as the conjunctive query `∃m. edges(x, m) ∧ edges(m, y)`, with one scan for both
//!    atoms, and takes its core.
//! 4. `exec` is the physical operator. It loads the scan, and encodes each value as a dense code.
//! 5. The inner crate `sharpcq-core` finds the frontier `{x, y}` of `m`, chooses a tree of bags that covers it, and
//!    evaluates them: for one `x` at a time it pushes the set of `m` on to a set of `y`, and counts it.
//! 6. `exec` puts the count out as an Arrow batch.
//!
//! `relational` lowers the same decomposition to stock operators instead, `cluster` spreads it over workers, and
//! `explain` draws it. The theory is that of Chen, Greco, Mengel and Scarcello, *Counting Solutions to Conjunctive
//! Queries: Structural and Hybrid Tractability*.

#[cfg(feature = "cluster")]
mod cluster;
mod config;
mod exec;
mod explain;
mod functions;
mod identity;
mod logical;
mod placement;
mod plan;
mod planner;
mod recognize;
mod relational;
mod rules;
mod scans;
mod session;
mod usual;

#[cfg(feature = "cluster")]
pub use cluster::{BUILD, SharpCqClusterExt};
pub use rules::resolve_shared_columns;
pub use session::{SharpCqBuilderExt, SharpCqContextExt};
