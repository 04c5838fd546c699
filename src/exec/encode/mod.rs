//! Turns loaded columns into tables of dense codes.

mod database;
mod dictionary;
mod flag;
mod intern;
mod row_weights;
mod step;

pub use database::Database;
pub use dictionary::Dictionary;
