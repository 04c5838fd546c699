//! Counting on the workers of a `datafusion-distributed` cluster, which does the scheduling and the shuffles.
//!
//! Steps of width 1 over large tables are stock operators, and need nothing from here. For the rest of a query, the
//! inputs are broadcast, every worker runs the same [`SharpCountExec`](crate::exec::SharpCountExec) on its own share of
//! a free variable, and the stock aggregate above adds up their rows.
//!
//! `session` stacks the planners. `coordinator` keeps at home what workers cannot run, `stages` marks where a plan is
//! to be cut, `scans` says which files workers may read and divide, `codec` serialises the operator, and `transit`
//! checks that a stage arrives as it was sent.

mod codec;
mod coordinator;
mod scans;
mod session;
mod stages;
mod transit;

pub use session::SharpCqClusterExt;
