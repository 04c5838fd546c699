//! Turns the weighted groups of tasks into Arrow batches.

mod batches;
mod best;
mod merge;

pub use batches::{Aggregate, Measured, Output, weights};
pub use best::Leaders;
pub use merge::Merger;
