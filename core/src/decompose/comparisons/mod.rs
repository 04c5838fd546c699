//! The part of a decomposition that eliminates comparisons.
//!
//! As a hyperedge, `a.t < b.t` needs a bag with both variables, in which every pair of rows is visited. But if `a` shares
//! no variables except some of `b`'s, and its own are compared only with those of `b`, it is an *ear*: sorting finds what
//! its rows add up to for each row of `b`, its *host*, and both the ear and the comparisons are gone. That can make an
//! ear of the host (Wang and Yi, *Conjunctive Queries with Comparisons*).
//!
//! `search` finds a series of such rewrites, and `plan` holds them. What they leave is decomposed like any other query.

mod plan;
mod search;

pub use plan::{Action, Fold, Folded, MAX_CELLS, Rewrite, Rewrites};
pub use search::{Duplicates, Shape, eliminate_comparisons};
