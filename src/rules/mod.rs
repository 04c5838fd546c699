//! Logical rules that hold for every query of a session, whether or not it is counted through a decomposition.

mod distinct_tuples;
mod null_equality;
mod subqueries;

pub use distinct_tuples::DistinctTuples;
pub use null_equality::NullEqualityGuard;
pub use subqueries::SoundSubqueries;
