//! The counting engine: relations of dense `u32` codes in, one weight for each group out.
//!
//! [`count`] reduces the atoms, measures them, chooses a decomposition, and evaluates it bottom up. A bag that one
//! relation covers is a `scan`; any other is a worst-case optimal `join`. Promoted variables go through `hybrid`.
//!
//! The engine is synchronous. It gets its threads, memory and cancellation from a [`Context`].

mod analyze;
mod bitset;
mod buckets;
mod column;
mod context;
mod count;
mod degree;
mod evaluate;
mod factor;
mod hybrid;
mod join;
mod memory;
mod normalize;
mod pad;
mod reduce;
mod refine;
mod scan;
#[cfg(test)]
mod tests;
mod trie;
mod weight;
mod witness;

pub use analyze::{Analysis, analyze};
pub use bitset::BitSet;
pub use column::{Column, NULL};
pub use context::{Context, Error, Host, Result, STRIDE};
pub use count::{BagReport, Input, Method, Options, Report, count};
pub use evaluate::{Chunk, Evaluator, SharedSink};
pub use factor::Relation;
pub use memory::{Buffer, Lease};
pub use pad::{Fill, pad};
pub use weight::{Count, Extreme, Total, Weight};
