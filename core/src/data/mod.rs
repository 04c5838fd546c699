//! Memory, threads, and the structures that hold codes. Nothing here knows how a bag is evaluated.

mod bitset;
mod buckets;
mod chunk;
mod column;
mod context;
mod dependency;
mod factor;
mod grouped;
mod hash;
mod keys;
mod memory;
mod pad;
mod relation;
mod selection;
mod trie;
mod weight;

pub use bitset::BitSet;
pub(crate) use bitset::{count_bits, list_bits};
pub(crate) use buckets::sort;
pub(crate) use chunk::Sink;
pub use chunk::{Chunk, SharedSink};
pub use column::{Column, NULL, Nulls};
pub(crate) use context::Queue;
pub use context::{Context, Error, Host, Result, STRIDE, Unlimited};
pub(crate) use dependency::is_function;
pub(crate) use factor::{Factor, Index, Rows, Unary, Weights};
pub(crate) use grouped::Grouped;
pub use hash::hash_codes;
pub(crate) use keys::keys;
pub use memory::{Buffer, Lease};
pub use pad::{NullKeys, PadWith, pad};
pub use relation::Relation;
pub(crate) use selection::{VECTOR, select};
pub(crate) use trie::Trie;
pub use weight::{Count, Extreme, Total, Weight};
