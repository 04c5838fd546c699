//! Queries and decompositions in the user's own names: as text for EXPLAIN, and as rows, JSON and Graphviz for
//! `sharpcq_explain`.

mod dot;
mod first_choice;
mod json;
mod picture;
mod row;
mod terms;
mod text;

pub use row::{Row, SCHEMA, Verdict, to_batch};
pub use text::describe;
