//! Rules that hold for every query of a session, whether or not it is counted through a decomposition.

mod distinct_tuples;
mod namesakes;
mod null_equality;
mod padding;
mod shortcut;
mod subqueries;

use std::sync::Arc;

use datafusion::optimizer::OptimizerRule;

pub use distinct_tuples::DistinctTuples;
pub use namesakes::NamesakeGuard;
pub use null_equality::NullEqualityGuard;
pub use padding::SoundPadding;
pub use shortcut::Shortcut;
pub use subqueries::SoundSubqueries;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;
