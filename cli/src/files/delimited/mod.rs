//! Delimited text.
//!
//! The first lines of a file give its [`layout`]. A [`survey`] of all its [`rows`] then finds, for each [`mod@column`], the
//! readings of [`value`]s that fit every cell, and the files of a table settle on one type. If DataFusion would read a
//! file differently, a second pass writes a copy.

mod column;
mod date;
mod grid;
mod header;
mod layout;
mod number;
mod preamble;
mod reading;
mod record;
mod rows;
mod separator;
mod survey;
mod tidy;
mod value;

use std::collections::HashSet;
use std::fmt::Write;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::UTF_8;
use itertools::{Itertools, izip};

use self::column::{Column, FileProfiles, Profile};
use self::record::is_blank;
use self::rows::Rows;
use self::survey::Survey;
use super::input_file::InputFile;
use super::merge::{Likeness, check_names, differ};
use super::options::{Decimal, Quoting, ReadOptions};
use super::problem::{Problem, Result, each};
use super::readable::{Format, Readable};

pub struct DelimitedFile {
    input: InputFile,
    options: ReadOptions,
    origin: Origin,
}

/// What a file was made from, and what to tell the user of that.
pub enum Origin {
    Itself,
    Sheet(String),
    Matrix(String),
}

impl DelimitedFile {
    pub fn written(input: &InputFile, options: &ReadOptions) -> Result<Self> {
        Ok(Self { input: input.clone(), options: options.clone(), origin: Origin::Itself })
    }

    /// Plain comma-separated text that was made from a file of another format.
    pub fn converted(input: InputFile, options: &ReadOptions, origin: Origin) -> Self {
        let (delimiter, quote, encoding) = (Some(b','.into()), Some(Quoting::Double), Some(UTF_8));
        // Its numbers have a point, whatever a flag says of other files.
        let decimal = options.decimal.filter(|decimal| *decimal == Decimal::Point);
        Self { input, options: ReadOptions { delimiter, quote, encoding, decimal, ..options.clone() }, origin }
    }
}

/// `files` are at least one.
pub fn examine(files: &[DelimitedFile]) -> Result<Vec<Readable>> {
    let mut surveys = each(files, |file| &file.input.name, |file| Survey::take(&file.input, &file.options))?;
    agree_on_headers(files, &mut surveys)?;
    check_alike(files, &surveys)?;
    let profiles = files.iter().zip(&mut surveys).map(|(file, survey)| FileProfiles {
        file: &file.input.name,
        separator: survey.layout.dialect.separator,
        profiles: std::mem::take(&mut survey.profiles),
    });
    let all = izip!(files, column::settle(profiles.collect())?, surveys).collect_vec();
    each(&all, |own| &own.0.input.name, |(file, columns, survey)| readable(file, survey, columns))
}

/// Where one file cannot tell if its first row is a header, the others may.
fn agree_on_headers<'a>(files: &'a [DelimitedFile], surveys: &mut [Survey<'a>]) -> Result<()> {
    let first_rows =
        surveys.iter().flat_map(|own| own.layout.first_row.iter().filter(|cell| !cell.is_empty()).unique());
    let repeated: HashSet<_> = first_rows.duplicates().cloned().collect();
    let headers = surveys.iter().filter(|own| own.layout.has_header && own.layout.is_sure);
    let names: HashSet<_> = headers.flat_map(|own| own.layout.first_row.clone()).collect();
    let has_bare_file = surveys.iter().any(|own| own.layout.is_sure && !own.layout.has_header);
    for (file, survey) in files.iter().zip(surveys).filter(|(_, own)| !own.layout.is_sure && files.len() > 1) {
        let shares = |known: &HashSet<String>| survey.layout.first_row.iter().any(|cell| known.contains(cell));
        let has_header = match names.is_empty() {
            false => shares(&names) || survey.layout.has_header,
            true if has_bare_file => false,
            // Unlike headers would be no table either, and to say so loses no row.
            true => survey.layout.has_header && (shares(&repeated) || survey.layout.has_usual_names()),
        };
        if has_header != survey.layout.has_header {
            let options = ReadOptions { header: Some(has_header), ..file.options.clone() };
            *survey = Survey::take(&file.input, &options).map_err(|problem| problem.of(&file.input.name))?;
        }
    }
    Ok(())
}

fn check_alike(files: &[DelimitedFile], surveys: &[Survey]) -> Result<()> {
    let likeness = files[0].options.likeness(Likeness::Contained);
    let all = || files.iter().map(|file| file.input.name.as_path()).zip(surveys);
    let (named, bare): (Vec<_>, Vec<_>) = all().partition(|(_, own)| own.layout.has_names);
    if let Some(((first, _), (second, _))) = named.first().zip(bare.first()) {
        let remedy = "--header yes or --header no says what all have; or give each file its header";
        return Err(differ([first, second], "the first has a header, and the second has none", remedy));
    }
    let uneven =
        bare.iter().find(|(_, own)| own.profiles.len() != bare[0].1.profiles.len() && likeness != Likeness::Any);
    if let Some((other, own)) = uneven {
        let difference =
            format!("the first has {} column(s), and the second {}", bare[0].1.profiles.len(), own.profiles.len());
        return Err(differ([bare[0].0, other], &difference, "--missing-columns pad adds NULLs to the shorter rows"));
    }
    check_names(
        &all().map(|(file, own)| (file, own.profiles.iter().map(Profile::name).collect())).collect_vec(),
        likeness,
    )
}

fn readable(file: &DelimitedFile, survey: &Survey, columns: &[Column]) -> Result<Readable> {
    let (layout, is_multiline) = (&survey.layout, survey.is_multiline);
    let in_place = layout.dialect.separator.byte().filter(|_| survey.is_clean && columns.iter().all(|own| own.native));
    let (path, delimiter, has_header, compression) = match in_place {
        Some(delimiter) => (file.input.path.clone(), delimiter, layout.has_header, file.input.compression),
        None => (write_copy(file, survey, columns)?, b',', false, FileCompressionType::UNCOMPRESSED),
    };
    let fields = columns.iter().map(|column| Field::new(&column.name, column.data_type(), true));
    let description = match &file.origin {
        Origin::Itself => format!("{}, {}, {layout}", survey.text.describe(), layout.dialect),
        Origin::Sheet(sheet) => format!("{sheet}, {layout}"),
        Origin::Matrix(matrix) => matrix.clone(),
    };
    Ok(Readable {
        path,
        format: Format::Csv { delimiter, has_header, is_multiline, compression },
        schema: Some(Arc::new(Schema::new(fields.collect_vec()))),
        description: Some(description),
        remarks: columns.iter().flat_map(|column| column.remarks.clone()).chain(survey.remarks.clone()).collect(),
    })
}

/// Writes the table as plain comma-separated UTF-8, without a header.
fn write_copy(file: &DelimitedFile, survey: &Survey, columns: &[Column]) -> Result<PathBuf> {
    let (copy, path) = file.input.copies.create()?;
    let mut writer = csv::Writer::from_writer(copy);
    let mut rows = Rows::open(&survey.text, &survey.layout, file.options.ragged)?;
    let mut buffer = String::new();
    while let Some((line, row)) = rows.next()? {
        if survey.skips_empty_rows && is_blank(row) {
            continue;
        }
        for (column, cell) in columns.iter().zip(row) {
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

/// `cells` in the type that a column of them would have, or as text if that is in doubt.
pub fn typed(name: &str, cells: &[String], options: &ReadOptions) -> Result<ArrayRef> {
    let mut profile = Profile::new(name, options);
    cells.iter().for_each(|cell| profile.observe(cell, 0));
    let file = FileProfiles { file: name.as_ref(), separator: b','.into(), profiles: vec![profile] };
    let column =
        column::settle(vec![file]).ok().and_then(|all| all.into_iter().flatten().next()).filter(|own| own.native);
    let text: ArrayRef =
        Arc::new(cells.iter().map(|cell| Some(cell).filter(|cell| !cell.is_empty())).collect::<StringArray>());
    Ok(column.map_or(Ok(Arc::clone(&text)), |column| cast(&text, &column.data_type()))?)
}
