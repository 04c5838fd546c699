//! Setting up the sessions of a cluster.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::{DistributedExt, SessionStateBuilderExt, WorkerResolver};

use super::codec::Codec;
use super::coordinator::Coordinator;
use super::scans::{self, WorkerFiles};
use super::stages::{self, CountStages};
use crate::functions::{DecimalCount, Internal};
use crate::placement::Placement;
use crate::session::SharpCqBuilderExt;

/// Prepares the sessions of a `datafusion-distributed` cluster.
pub trait SharpCqClusterExt {
    /// Switches the extension on, and has the session run its plans on `workers`. Call it instead of
    /// `with_distributed_planner`, which it includes, and after `with_config`.
    ///
    /// A plan that cannot be sent to the workers runs in this process, and `EXPLAIN` says why.
    #[must_use]
    fn with_sharpcq_coordinator(self, workers: impl WorkerResolver + 'static) -> Self;

    /// Tells a coordinator which files its workers can open, by their URLs. Without this, they can open all.
    #[must_use]
    fn with_sharpcq_worker_files(self, can_open: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self;

    /// Lets the session of a worker read the plans that a coordinator sends.
    #[must_use]
    fn with_sharpcq_worker(self) -> Self;
}

impl SharpCqClusterExt for SessionStateBuilder {
    fn with_sharpcq_coordinator(self, workers: impl WorkerResolver + 'static) -> Self {
        // It reads each stage back, as a worker would.
        let mut builder = self.with_sharpcq().with_sharpcq_worker();
        let placement = Placement::Workers { locate: stages::position, is_spread: scans::is_spread };
        builder.config().get_or_insert_default().set_extension(Arc::new(placement));
        let local = builder.query_planner().take().expect("with_sharpcq sets a planner");
        builder = builder
            .with_query_planner(Arc::new(CountStages(Arc::clone(&local))))
            .with_distributed_worker_resolver(workers)
            .with_distributed_desired_task_count_handler(stages::tasks_of_count)
            .with_distributed_desired_task_count_handler(scans::tasks_of_scan)
            .with_distributed_scale_up_leaf_node_handler(scans::divide)
            .with_distributed_planner();
        let distributed = builder.query_planner().take().expect("with_distributed_planner sets a planner");
        builder.with_query_planner(Arc::new(Coordinator { local, distributed }))
    }

    fn with_sharpcq_worker_files(mut self, can_open: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        self.config().get_or_insert_default().set_extension(Arc::new(WorkerFiles(Box::new(can_open))));
        self
    }

    fn with_sharpcq_worker(mut self) -> Self {
        self.scalar_functions().get_or_insert_default().extend(Internal::ALL.map(Internal::udf));
        self.aggregate_functions().get_or_insert_default().push(DecimalCount::udaf());
        self.with_distributed_user_codec(Codec)
    }
}
