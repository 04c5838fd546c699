//! Conjunctive queries, and what the paper derives from their structure alone: cores and frontiers.
//!
//! The model is the paper's, widened just enough for SQL. Free variables are either *counted* or *group* keys, an
//! atom may be *weighted* by its duplicate rows, and a [`Predicate`] is one more hyperedge to cover.

mod budget;
mod core;
pub mod examples;
mod frontier;
mod homomorphism;
mod hypergraph;
mod ids;
mod inequality;
mod isomorphism;
mod model;
mod partitions;
mod predicate;
mod view;

pub use budget::Budget;
pub use hypergraph::{Hypergraph, Role};
pub use ids::*;
pub use inequality::{End, Inequality};
pub use model::{Atom, Dependency, Measure, Query, Symbol, Term, Variable};
pub use partitions::{Partition, partitions};
pub use predicate::{Comparison, Condition, Predicate, Test};
pub use view::StoredView;
