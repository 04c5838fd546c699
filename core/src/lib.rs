//! The theory and the kernels of `datafusion-sharpcq`. They know no SQL, Arrow or DataFusion.
//!
//! **This is an inner crate. Its interface is not yet promised, and may change in any release.**
//!
//! Each module imports only from those before it:
//!
//! 1. [`query`]: conjunctive queries, their hypergraphs, cores and frontiers.
//! 2. [`decompose`]: widths, costs, and the schedule of a decomposition.
//! 3. [`data`]: memory, columns of codes, bitsets, tries and weights.
//! 4. `eval`: a folder for each way to evaluate a bag.
//! 5. [`count`]: reduces, measures, chooses and evaluates.
//!
//! [`query::examples`] and [`skew`] supply queries and keys for tests and benchmarks.

#![expect(missing_docs, reason = "an inner crate documents what its names do not say")]

pub mod count;
pub mod data;
pub mod decompose;
mod eval;
pub mod query;
pub mod skew;
