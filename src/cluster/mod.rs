//! Counting on the workers of a `datafusion-distributed` cluster, which does the scheduling and the shuffles.
//!
//! Steps of width 1 over large tables are stock operators, and need nothing from here. For the rest of a query, the
//! inputs are broadcast, every worker runs the same [`SharpCountExec`](crate::exec::SharpCountExec) on its own share of
//! a free variable, and the stock aggregate above adds up their rows.
//!
//! `session` stacks the planners. `coordinator` keeps at home what workers cannot run, `stages` marks where a plan is
//! to be cut, `scans` says which files workers may read and divide, `codec` serialises the operator, and `transit`
//! checks that a stage arrives as it was sent.

#[cfg(feature = "cluster")]
mod codec;
#[cfg(feature = "cluster")]
mod coordinator;
#[cfg(feature = "cluster")]
mod scans;
#[cfg(feature = "cluster")]
mod session;
#[cfg(feature = "cluster")]
mod stages;
#[cfg(feature = "cluster")]
mod transit;

#[cfg(not(feature = "cluster"))]
pub use self::absent::{is_coordinator, is_large, position};
#[cfg(feature = "cluster")]
pub use self::{coordinator::is_coordinator, scans::is_large, session::SharpCqClusterExt, stages::position};

/// The answers of a build without clusters.
#[cfg(not(feature = "cluster"))]
mod absent {
    use std::sync::Arc;

    use datafusion::execution::TaskContext;
    use datafusion::physical_plan::ExecutionPlan;
    use datafusion::prelude::SessionConfig;

    pub fn is_coordinator(_: &SessionConfig) -> bool {
        false
    }

    pub fn is_large(_: &Arc<dyn ExecutionPlan>, _: &SessionConfig) -> bool {
        false
    }

    pub fn position(_: &TaskContext) -> (usize, usize) {
        (0, 1)
    }
}
