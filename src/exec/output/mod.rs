//! Turns the weighted groups of tasks into Arrow batches.

mod batches;
mod merge;

pub use batches::{Aggregate, Measured, Output, weights};
pub use merge::Merger;
