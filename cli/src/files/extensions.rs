//! What the name of a file says.

use std::path::Path;

pub const JSON: [&str; 3] = ["json", "jsonl", "ndjson"];
pub const DELIMITED: [&str; 7] = ["csv", "tsv", "tab", "psv", "txt", "dat", "edges"];
pub const MATRIX: [&str; 1] = ["mtx"];
pub const WORKBOOK: [&str; 5] = ["xlsx", "xlsm", "xlsb", "xls", "ods"];
pub const BINARY: [&str; 7] = ["parquet", "pq", "arrow", "arrows", "feather", "ipc", "avro"];
const COMPRESSED: [&str; 5] = ["gz", "bz2", "xz", "zst", "zstd"];

/// Splits `Edges.CSV.gz` into `edges` and `csv`.
pub fn stem_and_extension(path: &Path) -> (String, String) {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = match name.rsplit_once('.') {
        Some((rest, extension)) if COMPRESSED.contains(&extension) => rest,
        _ => &name,
    };
    let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
    (stem.to_owned(), extension.to_owned())
}

pub fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    extensions.contains(&stem_and_extension(path).1.as_str())
}

/// Whether a file is named as data, and not as the notes that come with it.
pub fn is_data(path: &Path) -> bool {
    let is_known = [&JSON[..], &DELIMITED, &MATRIX, &WORKBOOK, &BINARY].iter().any(|all| has_extension(path, all));
    is_known && !is_notes(path)
}

pub fn is_notes(path: &Path) -> bool {
    ["readme", "license", "licence"].contains(&stem_and_extension(path).0.as_str())
}

/// Whether programs leave such a file beside the data: `.DS_Store`, or the `~$` lock of an open workbook.
pub fn is_hidden(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with('.') || name.starts_with("~$")
}

/// `Wiki-Vote.txt.gz` is the table `wiki_vote`.
pub fn table_name(path: &Path) -> String {
    let name = match path.is_dir() {
        true => path.file_name().unwrap_or_default().to_string_lossy().to_lowercase(),
        false => stem_and_extension(path).0,
    };
    name.replace(|c: char| !c.is_alphanumeric(), "_")
}
