//! Local files as tables.
//!
//! The [`catalog`] resolves a table name to a path. [`examine`] tells the format from the file's content and, for text,
//! reads the file once to learn its layout and types. The result is always a file that DataFusion's own readers stream:
//! the user's, or, where they would misread it, a tidy temporary copy. [`table`] makes that the table.

mod catalog;
mod delimited;
pub mod encoding;
mod examine;
mod input_file;
mod json;
mod names;
mod options;
mod problem;
mod table;

pub use self::catalog::FileSchema;
pub use self::input_file::is_copy;
pub use self::options::ReadOptions;
