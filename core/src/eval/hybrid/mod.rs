//! Evaluates a #_b decomposition, as a series of rewrites that each leave the count unchanged.
//!
//! Going up the tree, a bag with promoted variables collapses the free variables that it eliminates into classes (see
//! `witness`), pairing the #-relations of its children one at a time. What is left at the root is a smaller query, which
//! is solved structurally. Since it is a valid query after every rewrite, the rewriting can stop at any point: when
//! witness sets multiply beyond the allowance, the structural plan takes over from there.

mod refine;
mod rewrite;
mod sets;
mod witness;

pub use rewrite::HybridRewriter;
pub use sets::Allowance;
