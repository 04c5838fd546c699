//! Counting on the workers of a `datafusion-distributed` cluster, which does the scheduling and the shuffles.
//!
//! Steps of width 1 over large tables are stock operators, and need nothing from here. For the rest of a query, every
//! worker runs the same [`SharpCountExec`](crate::exec::SharpCountExec) on its own share of the answers, and the stock
//! aggregate above adds up their rows. Small inputs are broadcast, and of a large one a worker gets what its share needs.
//!
//! `session` stacks the planners. `coordinator` keeps at home what workers cannot run, and `stages` marks where a plan is
//! to be cut. `grid` chooses the shares, with a look at the `skew`, and `deal` routes rows by them. `scans` says which
//! files workers may read and divide, and `text` what they must know of them. `codec` serialises our operators, and
//! `transit` checks that a stage arrives as it was sent.

mod codec;
mod coordinator;
mod deal;
mod grid;
mod scans;
mod session;
mod skew;
mod stages;
mod text;
mod transit;

pub use codec::BUILD;
pub use session::SharpCqClusterExt;
