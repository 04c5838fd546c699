//! Local files as tables.
//!
//! The [`catalog`] resolves a table name to a path. [`examine`] tells the format from the file's content and, for text,
//! reads the file once to learn its layout and types. The result is always a file that DataFusion's own readers stream:
//! the user's, or, where they would misread it, a tidy temporary copy. [`table`] makes that the table.

mod catalog;
mod delimited;
pub mod encoding;
mod json;
mod names;
mod options;
mod problem;
mod source;
mod table;

use std::io;
use std::path::Path;
use std::sync::Arc;

use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::avro::AvroFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::execution::SessionState;

pub use self::catalog::FileSchema;
pub use self::options::ReadOptions;
use self::problem::{Problem, Result};
use self::source::Source;
pub use self::source::is_copy;
use self::table::Readable;

const JSON_EXTENSIONS: [&str; 3] = ["json", "jsonl", "ndjson"];
const DELIMITED_EXTENSIONS: [&str; 7] = ["csv", "tsv", "tab", "psv", "txt", "dat", "edges"];
const BINARY_EXTENSIONS: [&str; 7] = ["parquet", "pq", "arrow", "arrows", "feather", "ipc", "avro"];
const COMPRESSED_EXTENSIONS: [&str; 5] = ["gz", "bz2", "xz", "zst", "zstd"];

/// Works out how to read a file. This blocks, for as long as it takes to read a text file to its end.
fn examine(source: &Source, options: &ReadOptions, state: &SessionState) -> Result<Readable> {
    let head = source.head()?;
    let format: Arc<dyn FileFormat> = match head.as_slice() {
        [] => return Err(Problem::new("the file is empty")),
        [b'P', b'K', 3, 4, ..] => {
            return Err(Problem::new("this is a ZIP archive or a workbook; unpack it, or save it as CSV"));
        }
        [b'P', b'A', b'R', b'1', next, ..] if next.is_ascii_control() => {
            Arc::new(ParquetFormat::new().with_options(state.default_table_options().parquet))
        }
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Arc::new(ArrowFormat),
        [b'O', b'b', b'j', 1, ..] => Arc::new(AvroFormat),
        _ => return examine_text(source, options),
    };
    if !source.compression.is_compressed() {
        return Ok(Readable::new(source.path.clone(), format));
    }
    // These formats are read by seeking, which a compressed file does not allow.
    let (mut file, copy) = source.copies.create()?;
    io::copy(&mut source.bytes()?, &mut file)?;
    Ok(Readable::new(copy, format))
}

fn examine_text(source: &Source, options: &ReadOptions) -> Result<Readable> {
    let extension = stem_and_extension(&source.path).1;
    let is_one_of = |extensions: &[&str]| extensions.contains(&extension.as_str());
    if is_one_of(&BINARY_EXTENSIONS) {
        return Err(Problem::new(format!("the content is not that of a .{extension} file")));
    }
    let text = source.text(options.encoding)?;
    let sample = text.sample()?;
    if is_one_of(&JSON_EXTENSIONS) || (!is_one_of(&DELIMITED_EXTENSIONS) && sample.trim_start().starts_with('{')) {
        json::examine(&text)
    } else {
        delimited::examine(&text, &sample, options)
    }
}

/// Splits `Edges.CSV.gz` into `edges` and `csv`.
fn stem_and_extension(path: &Path) -> (String, String) {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = match name.rsplit_once('.') {
        Some((rest, extension)) if COMPRESSED_EXTENSIONS.contains(&extension) => rest,
        _ => &name,
    };
    let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
    (stem.to_owned(), extension.to_owned())
}

/// The table that `--data` makes of a file, or `None` if the file does not look like data.
fn table_name(path: &Path) -> Option<String> {
    let (stem, extension) = stem_and_extension(path);
    let known =
        [&JSON_EXTENSIONS[..], &DELIMITED_EXTENSIONS, &BINARY_EXTENSIONS].concat().contains(&extension.as_str());
    let aside = stem.is_empty() || stem.starts_with('.') || ["readme", "license", "licence"].contains(&stem.as_str());
    (known && !aside).then(|| stem.replace(|c: char| !c.is_alphanumeric(), "_"))
}
