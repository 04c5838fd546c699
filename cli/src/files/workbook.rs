//! A sheet of a workbook, written out as text so that its titles, header and types are found as in any other.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Once;

use calamine::{Data, ExcelDateTime, Ods, Range, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx};
use csv::{QuoteStyle, WriterBuilder};
use itertools::Itertools;
use zip::ZipArchive;

use super::delimited::{DelimitedFile, Origin};
use super::input_file::InputFile;
use super::limits::{MEGABYTE, WORKBOOK_BYTES};
use super::options::ReadOptions;
use super::problem::{Problem, Result};

/// Up to here a float with no fraction is written as an integer.
const MAX_INTEGER: f64 = 9e18;

pub fn convert(input: &InputFile, options: &ReadOptions) -> Result<DelimitedFile> {
    let path = input.seekable()?;
    let (description, cells) = guarded(|| sheet(&mut open(&path)?, options.sheet.as_deref()))?;
    let (file, copy) = input.copies.create()?;
    let mut writer = WriterBuilder::new().quote_style(QuoteStyle::Always).from_writer(io::BufWriter::new(file));
    // Lines keep the numbers of their rows, for `--skip` and for messages.
    let above = "\n".repeat(cells.start().map_or(0, |start| start.0 as usize));
    io::Write::write_all(&mut writer.get_ref().get_ref(), above.as_bytes())?;
    for row in cells.rows() {
        input.check()?;
        writer.write_record(row.iter().map(text))?;
    }
    writer.flush()?;
    let text_positions = (0..cells.width()).filter(|&column| has_number_as_text(&cells, column)).collect();
    let options = ReadOptions { text_positions, ..options.clone() };
    Ok(DelimitedFile::converted(input.with_path(copy), &options, Origin::Sheet(description)))
}

/// Whether a column has, below its first cell, text such as `1.10` that would not stay as it is if it became a number.
fn has_number_as_text(cells: &Range<Data>, column: usize) -> bool {
    let is_altered = |text: &str| text.parse().is_ok_and(|own: f64| own.is_finite() && own.to_string() != text);
    let mut below = cells.rows().map(|row| &row[column]).filter(|cell| **cell != Data::Empty).skip(1);
    below.any(|cell| matches!(cell, Data::String(text) if text.parse::<i64>().is_err() && is_altered(text)))
}

fn damaged(error: impl ToString) -> Problem {
    Problem::new(format!("the workbook cannot be read ({}); open it, and save it again or as CSV", error.to_string()))
}

fn open(path: &Path) -> Result<Sheets<BufReader<File>>> {
    let bytes = || File::open(path).map(BufReader::new);
    let mut magic = [0; 2];
    bytes()?.read_exact(&mut magic)?;
    if magic != *b"PK" {
        return Xls::new(bytes()?)
            .map(Sheets::Xls)
            .map_err(|error| damaged(format!("{error}; it may have a password")));
    }
    let mut archive = ZipArchive::new(bytes()?).map_err(|error| damaged(format!("a damaged ZIP archive: {error}")))?;
    check_size(&mut archive)?;
    let has = |name| archive.index_for_name(name).is_some();
    match () {
        () if has("xl/workbook.bin") => Xlsb::new(bytes()?).map(Sheets::Xlsb).map_err(damaged),
        () if has("content.xml") => Ods::new(bytes()?).map(Sheets::Ods).map_err(damaged),
        () if has("[Content_Types].xml") => Xlsx::new(bytes()?).map(Sheets::Xlsx).map_err(damaged),
        () => {
            Err(Problem::new("this is a ZIP archive, and no workbook; unpack it, and name its files or their folder"))
        }
    }
}

/// Checks what the parts say that they unpack to, and then that none gives more.
fn check_size(archive: &mut ZipArchive<BufReader<File>>) -> Result<()> {
    let sizes: Vec<_> = (0..archive.len())
        .map(|part| archive.by_index_raw(part).map(|own| own.size()))
        .try_collect()
        .map_err(damaged)?;
    if sizes.iter().copied().fold(0, u64::saturating_add) > WORKBOOK_BYTES as u64 {
        let limit = WORKBOOK_BYTES / MEGABYTE;
        return Err(Problem::new(format!(
            "the workbook unpacks to more than the limit of {limit} MB; save the sheet as CSV"
        )));
    }
    for (part, size) in sizes.into_iter().enumerate() {
        let mut unpacked = archive.by_index(part).map_err(damaged)?.take(size + 1);
        if io::copy(&mut unpacked, &mut io::sink()).map_err(damaged)? > size {
            return Err(damaged("a part is larger than it says"));
        }
    }
    Ok(())
}

/// The cells of the sheet `wanted`, or else of the first that is shown and has any, and what to tell the user.
fn sheet(book: &mut Sheets<BufReader<File>>, wanted: Option<&str>) -> Result<(String, Range<Data>)> {
    let sheets = book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).cloned().collect_vec();
    let names = sheets.iter().map(|sheet| format!("{:?}", sheet.name)).join(", ");
    let candidates = sheets.iter().filter(|sheet| match wanted {
        Some(name) => sheet.name.trim().to_lowercase() == name.trim().to_lowercase(),
        None => sheet.visible == SheetVisible::Visible,
    });
    for sheet in candidates {
        let cells = book.worksheet_range(&sheet.name).map_err(damaged)?;
        if !cells.is_empty() {
            let others = if sheets.len() > 1 && wanted.is_none() {
                format!(" (of {names}; ?sheet=NAME chooses)")
            } else {
                String::new()
            };
            return Ok((format!("sheet {:?}{others}", sheet.name), cells));
        }
    }
    let cause = wanted
        .map_or("no sheet that is shown has cells".into(), |name| format!("there is no sheet {name:?} with cells"));
    Err(Problem::new(format!("{cause}; ?sheet=NAME chooses one of {names}")))
}

fn text(cell: &Data) -> String {
    match cell {
        Data::Float(number) if number.abs() >= MAX_INTEGER => format!("{number:?}"),
        Data::DateTime(moment) => moment_as_text(moment),
        Data::DateTimeIso(moment) => moment.strip_suffix("T00:00:00").unwrap_or(moment).to_owned(),
        other => other.to_string(),
    }
}

/// A duration, or a time without a day, is text such as `36:05:00`.
fn moment_as_text(moment: &ExcelDateTime) -> String {
    let days = moment.as_f64();
    if moment.is_duration() || days < 1.0 {
        let (sign, seconds) = (if days < 0.0 { "-" } else { "" }, (days.abs() * 86_400.0).round() as u64);
        return format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    }
    match moment.to_ymd_hms_milli() {
        (year, month, day, 0, 0, 0, 0) => format!("{year:04}-{month:02}-{day:02}"),
        (year, month, day, hour, minute, second, milli) => {
            format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}")
        }
    }
}

/// Runs `read`, in which `calamine` may panic on a damaged file, and makes that a problem.
fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    static HOOK: Once = Once::new();
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                usual(info);
            }
        }));
    });
    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(read));
    IS_GUARDED.set(false);
    outcome.unwrap_or_else(|_| Err(damaged("it is damaged")))
}
