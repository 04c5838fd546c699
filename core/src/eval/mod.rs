//! The ways to evaluate a bag, a folder each. They are given a bag, and choose nothing: `count` does.

pub mod hybrid;
mod inputs;
pub mod join;
pub mod ordered;
pub mod pairs;
mod problem;
mod report;
pub mod scan;

pub use inputs::BagInputs;
pub use problem::{Environment, Evaluator, Problem};
pub use report::BagReport;
