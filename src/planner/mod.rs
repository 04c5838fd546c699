//! The query planner, which wraps the one that the session already has.
//!
//! That planner knows no logical node of ours, so each aggregate that is recognised is handed to it as the scan of a
//! table. When it asks the table for a physical plan, `choice` decides what to run, and the inputs go through the same
//! planner again. The physical optimiser runs once, over the whole result.

mod choice;
mod contenders;
mod explain_function;
mod foresight;
mod parallel_sorts;
mod planned;
mod query_planner;
mod quick_inputs;
mod rewriter;
mod shared_scans;
mod sizes;
mod table;
mod unoptimized;
mod wide;

pub use explain_function::ExplainFunction;
pub use parallel_sorts::ParallelSorts;
pub use query_planner::SharpPlanner;
pub use quick_inputs::QuickInputs;
