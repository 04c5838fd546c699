//! Local files as tables.
//!
//! The [`catalog`] resolves a table name to a path, and [`listing`] finds the files that it stands for. [`examine`] tells
//! their format from their content and, for text, reads them once to learn their layout and types. The result is always
//! files that DataFusion's own readers stream: the user's, or, where they would misread one, a tidy temporary copy.
//! [`table`] makes one table of those.

mod catalog;
mod delimited;
pub mod encoding;
mod examine;
mod extensions;
mod file_set;
mod input_file;
mod json;
mod limits;
mod listing;
mod local;
mod matrix_market;
mod merge;
mod names;
mod options;
mod problem;
mod readable;
mod report;
mod table;
mod workbook;

pub use self::catalog::FileSchema;
pub use self::input_file::is_copy;
pub use self::local::LocalFiles;
pub use self::names::column_names;
pub use self::options::ReadOptions;
pub use self::report::Note;
