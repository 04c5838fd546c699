//! Eliminates comparisons by sorting.
//!
//! An inequality between an atom and its host is a *dimension*. Each row of the atom is a *point*, and each row of the host
//! a *corner*, with coordinates such that the rows match if the point is below the corner in every dimension (`axis`).
//! `fold` brings the rows of each key together, and `dominance` sums the points below each corner. `witnesses` sees to it
//! that existential variables make no answer count twice, `tally` tests the pairs of keys that are not worth sorting, and
//! `rewrite` carries out a plan with all these.

mod axis;
mod dominance;
mod events;
mod fold;
mod rewrite;
mod tally;
#[cfg(test)]
mod tests;
mod witnesses;

pub use fold::matches;
pub use rewrite::rewrite;
