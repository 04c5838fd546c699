//! Tells a file's format from its content and its name.

use std::io;
use std::path::Path;
use std::sync::Arc;

use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::avro::AvroFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::execution::SessionState;

use super::input_file::InputFile;
use super::options::ReadOptions;
use super::problem::{Problem, Result};
use super::table::Readable;
use super::{delimited, json};

const JSON_EXTENSIONS: [&str; 3] = ["json", "jsonl", "ndjson"];
const DELIMITED_EXTENSIONS: [&str; 7] = ["csv", "tsv", "tab", "psv", "txt", "dat", "edges"];
const BINARY_EXTENSIONS: [&str; 7] = ["parquet", "pq", "arrow", "arrows", "feather", "ipc", "avro"];
const COMPRESSED_EXTENSIONS: [&str; 5] = ["gz", "bz2", "xz", "zst", "zstd"];

/// Works out how to read a file. This blocks, for as long as it takes to read a text file to its end.
pub fn examine(input: &InputFile, options: &ReadOptions, state: &SessionState) -> Result<Readable> {
    let head = input.head()?;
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
        _ => return examine_text(input, options),
    };
    if !input.compression.is_compressed() {
        return Ok(Readable::new(input.path.clone(), format));
    }
    // These formats are read by seeking, which a compressed file does not allow.
    let (mut file, copy) = input.copies.create()?;
    io::copy(&mut input.bytes()?, &mut file)?;
    Ok(Readable::new(copy, format))
}

fn examine_text(input: &InputFile, options: &ReadOptions) -> Result<Readable> {
    let extension = stem_and_extension(&input.path).1;
    let is_one_of = |extensions: &[&str]| extensions.contains(&extension.as_str());
    if is_one_of(&BINARY_EXTENSIONS) {
        return Err(Problem::new(format!("the content is not that of a .{extension} file")));
    }
    let text = input.text(options.encoding)?;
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
pub fn table_name(path: &Path) -> Option<String> {
    let (stem, extension) = stem_and_extension(path);
    let known =
        [&JSON_EXTENSIONS[..], &DELIMITED_EXTENSIONS, &BINARY_EXTENSIONS].concat().contains(&extension.as_str());
    let aside = stem.is_empty() || stem.starts_with('.') || ["readme", "license", "licence"].contains(&stem.as_str());
    (known && !aside).then(|| stem.replace(|c: char| !c.is_alphanumeric(), "_"))
}
