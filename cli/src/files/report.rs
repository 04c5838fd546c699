//! What the user is told of the files of a table: a few lines, however many they are.

use std::cmp::Reverse;
use std::path::Path;

use datafusion::arrow::datatypes::{DataType, Schema};
use itertools::Itertools;

use super::listing::{Listing, Member};
use super::readable::Readable;
use crate::progress;

const COLUMNS: usize = 12;
const DESCRIPTIONS: usize = 3;
const REMARKS: usize = 10;

/// A line about the files of a table, or about a worker.
pub enum Note {
    /// Their format and columns.
    Description(String),
    /// Something that was skipped, changed or guessed.
    Remark(String),
}

impl Note {
    /// To standard error.
    pub(crate) fn print(self) {
        let (Self::Description(line) | Self::Remark(line)) = self;
        progress::note(line);
    }
}

pub fn report(path: &Path, listing: &Listing, files: &[(Member, Readable)], schema: &Schema) -> Vec<Note> {
    let columns = schema.fields().iter().take(COLUMNS).map(|own| format!("{} {}", own.name(), name(own.data_type())));
    let columns = columns.chain((schema.fields().len() > COLUMNS).then(|| "...".to_owned())).join(", ");
    let path = path.display();
    if let ([(_, file)], false) = (files, listing.is_plural) {
        let first = file.description.iter().map(|own| Note::Description(format!("{path}: {own}; columns: {columns}")));
        return first.chain(file.remarks.iter().map(|own| Note::Remark(format!("{path}: {own}")))).collect();
    }

    let descriptions = files.iter().filter_map(|(_, file)| file.description.as_ref()).counts();
    let common = descriptions.iter().sorted_by_key(|&(description, count)| (Reverse(count), description));
    let common = common.take(DESCRIPTIONS).map(|(description, count)| match descriptions.len() {
        1 => format!("{description}; "),
        _ => format!("{count} of them {description}; "),
    });
    let description = format!("{path}: {} file(s); {}columns: {columns}", files.len(), common.format(""));
    let mut lines = vec![];
    if let Some(first) = listing.left_out.first() {
        let (count, first) = (listing.left_out.len(), first.display());
        lines.push(format!(
            "{path}: left out {count} other file(s) or folder(s), such as {first}; a pattern can name them"
        ));
    }

    // Remarks that differ only in their numbers are one. Those on rows that were not read come first.
    let all = || files.iter().flat_map(|(member, file)| file.remarks.iter().map(move |remark| (&member.path, remark)));
    let kind = |remark: &str| remark.split('"').next().unwrap_or_default().replace(|c: char| c.is_ascii_digit(), "");
    let counts = all().counts_by(|(_, remark)| kind(remark));
    let kinds = all().unique_by(|(_, remark)| kind(remark)).sorted_by_key(|(_, remark)| !remark.starts_with("skipped"));
    lines.extend(kinds.take(REMARKS).map(|(file, remark)| match counts[&kind(remark)] - 1 {
        0 => format!("{}: {remark}", file.display()),
        more => format!("{}: {remark} (and {more} more like it)", file.display()),
    }));
    if counts.len() > REMARKS {
        lines.push(format!(
            "{path}: {} more remark(s); read one file alone to see all of its own",
            counts.len() - REMARKS
        ));
    }
    std::iter::once(Note::Description(description)).chain(lines.into_iter().map(Note::Remark)).collect()
}

pub fn name(data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => "boolean".into(),
        DataType::Date32 | DataType::Date64 => "date".into(),
        DataType::Timestamp(..) => "timestamp".into(),
        DataType::Struct(_) => "struct".into(),
        DataType::List(_) => "list".into(),
        own if own.is_string() => "text".into(),
        own if own.is_integer() => "integer".into(),
        own if own.is_floating() => "float".into(),
        own => own.to_string().to_lowercase(),
    }
}
