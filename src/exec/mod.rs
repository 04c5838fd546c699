//! The physical operator: Arrow batches in, dense codes inside, Arrow batches out.
//!
//! It has three stages, none of which imports a later one: `load` reads the inputs, `encode` turns their columns into
//! codes, and `output` turns groups of codes into rows. Between the last two, `tasks` runs the engine. `driver` strings
//! these together, and goes over the inputs in several passes if they do not fit in memory.

mod driver;
mod encode;
mod fallback;
mod host;
mod job;
mod load;
mod operator;
mod output;
mod tasks;

pub use driver::analyze;
pub use fallback::{FallbackExec, Risks, Standby};
pub use host::HostExpr;
pub use job::Job;
pub use load::{Feed, Selection, is_hashed, side_by_side};
pub use operator::SharpCountExec;
