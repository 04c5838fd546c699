//! What planning and execution need to know of a cluster. A coordinator's session supplies it, so nothing imports `cluster`.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;

/// Gives the number of this worker among those that run the same operator, and how many they are.
pub type Locate = fn(&TaskContext) -> (usize, usize);

/// Where the plans of a session run. A session that does not say runs them at home.
#[derive(Clone, Copy, Default)]
pub enum Placement {
    #[default]
    Home,
    #[cfg_attr(not(feature = "cluster"), expect(dead_code))]
    Workers { locate: Locate, is_spread: fn(&Arc<dyn ExecutionPlan>, &SessionConfig) -> bool },
}

fn placement(config: &SessionConfig) -> Placement {
    config.get_extension().as_deref().copied().unwrap_or_default()
}

pub fn is_coordinator(config: &SessionConfig) -> bool {
    matches!(placement(config), Placement::Workers { .. })
}

/// Whether `plan` reads files so large that they are spread over several workers.
pub fn is_spread(plan: &Arc<dyn ExecutionPlan>, config: &SessionConfig) -> bool {
    matches!(placement(config), Placement::Workers { is_spread, .. } if is_spread(plan, config))
}

pub fn locator(config: &SessionConfig) -> Locate {
    match placement(config) {
        Placement::Home => |_| (0, 1),
        Placement::Workers { locate, .. } => locate,
    }
}
