//! Counting on the workers of a `datafusion-distributed` cluster, which does the scheduling and the shuffles.
//!
//! Steps of width 1 are stock operators, and need nothing from here. For the hard part of a query, the inputs are
//! broadcast, every worker runs the same [`SharpCountExec`](crate::exec::SharpCountExec) on its own share of a free
//! variable, and the stock aggregate above adds up their rows.

#[cfg(feature = "cluster")]
mod codec;
#[cfg(feature = "cluster")]
mod stages;

use datafusion::execution::TaskContext;
use datafusion::prelude::SessionConfig;
#[cfg(feature = "cluster")]
pub use stages::SharpCqClusterExt;

/// Marks the configuration of a session that sends its plans to workers.
struct Coordinator;

pub fn is_coordinator(config: &SessionConfig) -> bool {
    config.get_extension::<Coordinator>().is_some()
}

/// The number of this worker among those that run the same operator, and how many they are.
#[cfg(feature = "cluster")]
pub fn position(context: &TaskContext) -> (usize, usize) {
    let task = context.session_config().get_extension::<datafusion_distributed::DistributedTaskContext>();
    task.map_or((0, 1), |task| (task.task_index, task.task_count))
}

#[cfg(not(feature = "cluster"))]
pub fn position(_: &TaskContext) -> (usize, usize) {
    (0, 1)
}
