//! The physical operator: Arrow batches in, dense codes inside, Arrow batches out.
//!
//! It has three stages, none of which imports a later one: `load` reads the inputs, `encode` turns their columns into
//! codes, and `output` turns groups of codes into rows. Between the last two, `tasks` runs the engine. `driver` strings
//! these together: it reads the `inputs` once, and goes over them in several `passes` if they do not fit in memory.
//!
//! Two operators stand above it, and can run another plan in its place: `choice` for speed, and `fallback` for errors.

mod choice;
mod domains;
mod driver;
mod encode;
mod fallback;
mod host;
mod inputs;
mod job;
mod load;
mod meter;
mod operator;
mod output;
mod passes;
mod replay;
mod started;
mod successor;
mod tasks;
mod watch;
mod weigh;

pub use choice::{ChoiceExec, Contenders, First};
pub use driver::analyze;
pub use fallback::{FallbackExec, Risks, Standby};
pub use host::HostExpr;
pub use job::Job;
pub use load::{Feed, Selection, WORTH_WAITING, side_by_side};
pub use operator::SharpCountExec;
pub use replay::{Kept, ReplayExec};
pub use successor::Successor;
pub use watch::{Watch, Watched};
pub use weigh::{Contest, Loss, Preview, by_statistics, foresee, foresee_unseen, may_lose, should_guess};
#[cfg(feature = "cluster")]
pub use {
    load::{Layout, Part, Pass, Share, remainders},
    passes::{candidates, first as first_passes, on_pivot},
};
