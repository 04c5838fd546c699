//! Turns loaded columns into tables of dense codes.

mod database;
mod dictionary;
mod intern;

pub use database::Database;
pub use dictionary::Dictionary;
