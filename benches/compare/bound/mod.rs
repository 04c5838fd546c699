//! The tables and statements of the suite `bound`.

mod statements;
mod tables;

pub use statements::{SHAPES, cyclic, generated};
pub use tables::{Storage, register};
