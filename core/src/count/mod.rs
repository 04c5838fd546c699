//! Relations of dense `u32` codes in, one weight for each group out.
//!
//! [`count`] makes a sum of a pattern, eliminates comparisons by sorting, reduces the atoms, measures them, chooses a decomposition, and evaluates it
//! bottom up. A bag that one relation covers is a scan; any other is a worst-case optimal join. Promoted variables go
//! through witness sets.
//!
//! All this is synchronous. It gets its threads, memory and cancellation from a [`Context`](crate::data::Context).

mod analyze;
mod degree;
mod evaluate;
mod normalize;
mod pattern;
mod reduce;
mod solve;
#[cfg(test)]
mod tests;

pub use analyze::{Analysis, analyze};
pub use pattern::{Sum, TermReport};
pub use solve::{Input, Options, PlanKind, Report, count};

pub use crate::eval::ordered::matches;
pub use crate::eval::{BagReport, Evaluator};
