//! The tables and statements of the suite `bound`.

mod statements;
mod tables;

pub use statements::{FAMILIES, SHAPES};
pub use tables::{Storage, register};
