//! Weighs the count against the stock plan, by how often keys repeat and by what the aggregate is given.
//!
//! Where joins multiply no rows, a hash join streams the largest table past the others once, whereas a count holds it,
//! encodes it, and passes over it for each aggregate. So that table is loaded last, and only if the count is expected to
//! win, which may take a glimpse of it to tell. Otherwise the count gives up, and the stock plan takes over the rows
//! that have been loaded.
//!
//! Tables in memory need no loading to be sampled, so there the count is weighed first while it is planned.

mod cost;
mod evidence;
mod glimpse;
mod intake;
mod preview;
mod referee;
mod sample;

use std::fmt;

use datafusion::common::DataFusionError;

pub use self::cost::{Loss, by_statistics, foresee, foresee_unseen, may_lose, should_guess};
pub use self::evidence::Contest;
pub use self::preview::Preview;
pub use self::referee::Referee;
use super::watch::Watched;

/// The stock plan that takes the place of a count which gives up. It travels as an error, through whatever lies between them.
#[derive(Clone)]
pub struct Handover {
    pub verdict: Loss,
    pub stock: Watched,
}

impl Handover {
    pub fn of(error: &DataFusionError) -> Option<&Self> {
        if let DataFusionError::External(own) = error.find_root() { own.downcast_ref() } else { None }
    }
}

impl fmt::Display for Handover {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.verdict.fmt(f)
    }
}

impl fmt::Debug for Handover {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Handover").field("verdict", &self.verdict).finish_non_exhaustive()
    }
}

impl std::error::Error for Handover {}
