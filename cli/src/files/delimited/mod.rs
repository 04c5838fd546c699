//! Delimited text.
//!
//! The first lines give the [`layout`]. One pass over all [`rows`] then finds each [`mod@column`]'s type: the one reading
//! of [`value`]s that fits every cell. If DataFusion would read the file differently, a second pass writes a copy.

mod column;
mod date;
mod layout;
mod number;
mod reading;
mod record;
mod rows;
mod tidy;
mod value;

use std::fmt::Write;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::datasource::file_format::csv::CsvFormat;
use itertools::Itertools;

use self::column::{Column, Profile};
use self::layout::Layout;
use self::record::is_blank;
use self::rows::Rows;
use super::input_file::Text;
use super::options::{EmptyRows, Quoting, ReadOptions};
use super::problem::{Problem, Result};
use super::table::Readable;

/// The report lists the types of this many columns.
const COLUMNS_REPORTED: usize = 12;

pub fn examine(text: &Text, sample: &str, options: &ReadOptions) -> Result<Readable> {
    let layout = Layout::detect(sample, options)?;
    let survey = Survey::take(text, &layout, options)?;
    let columns = &survey.columns;
    let fields = columns.iter().map(|column| Field::new(&column.name, column.data_type(), true));
    let schema = Some(Arc::new(Schema::new(fields.collect_vec())));

    let types = columns.iter().take(COLUMNS_REPORTED).map(|column| format!("{} {}", column.name, column.type_name()));
    let more = (columns.len() > COLUMNS_REPORTED).then(|| "...".to_owned());
    let mut report = vec![format!("{}, {layout}; columns: {}", text.describe(), types.chain(more).join(", "))];
    report.extend(columns.iter().flat_map(|column| column.remarks.clone()).chain(survey.remarks.clone()));

    let format = CsvFormat::default().with_newlines_in_values(survey.multiline);
    let (path, format) = if survey.clean {
        let format = format.with_delimiter(layout.dialect.delimiter).with_file_compression_type(text.input.compression);
        (text.input.path.clone(), format.with_has_header(layout.has_header))
    } else {
        (write_copy(text, &layout, &survey, options)?, format.with_has_header(false))
    };
    Ok(Readable { path, format: Arc::new(format), schema, report })
}

/// What a pass over the whole file finds.
struct Survey {
    columns: Vec<Column>,
    skip_empty_rows: bool,
    /// Whether any value has a line break, in which case the file cannot be split among threads.
    multiline: bool,
    /// Whether DataFusion reads the file correctly as it is.
    clean: bool,
    remarks: Vec<String>,
}

impl Survey {
    fn take(text: &Text, layout: &Layout, options: &ReadOptions) -> Result<Self> {
        let mut profiles = layout.names.iter().map(|name| Profile::new(name, options)).collect_vec();
        let mut rows = Rows::open(text, layout, options.ragged)?;
        let (mut empty_rows, mut padded_empty_rows, mut total_line) = (0, false, None);
        while let Some((line, row)) = rows.next()? {
            if is_blank(row) && row.len() > 1 {
                empty_rows += 1;
                padded_empty_rows |= !row.as_slice().is_empty();
                continue;
            }
            total_line =
                ["total", "totals", "sum"].iter().any(|word| row[0].eq_ignore_ascii_case(word)).then_some(line);
            for (profile, cell) in profiles.iter_mut().zip(row) {
                profile.observe(cell, line);
            }
        }

        // In a narrow table, or one with gaps in every column, an empty row may well be a row of NULLs.
        let spacers = profiles.len() > 2 && profiles.iter().any(Profile::is_complete);
        let skip_empty_rows = empty_rows > 0 && options.empty_rows.map_or(spacers, |choice| choice == EmptyRows::Skip);
        let trailing_separator = layout.last_is_unnamed && profiles.pop_if(|last| last.is_empty()).is_some();
        let columns = column::settle(profiles, layout.dialect.delimiter)?;

        let mut remarks = rows.remarks();
        if skip_empty_rows {
            remarks.push(format!("skipped {empty_rows} empty row(s); --empty-rows keep reads them as NULLs"));
        } else if empty_rows > 0 {
            remarks.push(format!("read {empty_rows} empty row(s) as NULLs; --empty-rows skip leaves them out"));
        }
        remarks.extend(
            total_line.map(|line| format!("the last row, line {line}, looks like a total but is read as data")),
        );

        let clean = text.is_plain_utf8()
            && layout.skip == 0
            && layout.dialect.quoting == Quoting::Double
            && !(rows.repaired() || skip_empty_rows || padded_empty_rows || trailing_separator)
            && columns.iter().all(|column| column.native);
        Ok(Self { columns, skip_empty_rows, multiline: rows.multiline, clean, remarks })
    }
}

/// Writes the table as plain comma-separated UTF-8, without a header.
fn write_copy(text: &Text, layout: &Layout, survey: &Survey, options: &ReadOptions) -> Result<PathBuf> {
    let (file, path) = text.input.copies.create()?;
    let mut writer = csv::Writer::from_writer(file);
    let mut rows = Rows::open(text, layout, options.ragged)?;
    let mut buffer = String::new();
    while let Some((line, row)) = rows.next()? {
        if survey.skip_empty_rows && is_blank(row) {
            continue;
        }
        for (column, cell) in survey.columns.iter().zip(row) {
            buffer.clear();
            let value = column.read(cell).ok_or_else(|| Problem::at(line, "the file changed while it was read"))?;
            write!(buffer, "{value}").map_err(Problem::new)?;
            writer.write_field(&buffer)?;
        }
        writer.write_record(None::<&[u8]>)?;
    }
    writer.flush()?;
    Ok(path)
}
