//! #-hypertree and #_b decompositions.
//!
//! A decomposition is built from an order in which to eliminate the variables. An order that takes the existential
//! variables before the free ones leaves each frontier together in a bag, and every decomposition that covers the
//! frontiers has such an order with no larger bags. Searching the orders is therefore searching the #-decompositions.

#[cfg(any(test, debug_assertions))]
mod check;
mod choose;
mod comparisons;
mod cost;
mod cover;
mod decomposition;
mod degree;
mod greedy;
mod hybrid;
mod schedule;
#[cfg(test)]
mod tests;
mod tree_projection;
mod widths;

pub use choose::{Limits, Structural, linear, structural};
pub use comparisons::{Action, Duplicates, Fold, Folded, MAX_CELLS, Rewrite, Rewrites, Shape, eliminate_comparisons};
pub use cost::Statistics;
pub use cover::{edge_cover, fractional_cover};
pub use decomposition::{Bag, Decomposition};
pub use degree::{HybridWidth, hybrid_width};
pub use hybrid::{Degree, Hybrid, determined, hybrid};
pub use schedule::{Method, Step};
pub use widths::{Width, Widths, sharp_width};
