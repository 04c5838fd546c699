//! Matrix Market, written out as a list of edges: `src`, `dst`, and the `value` of each entry if it has one.

use std::io::{BufRead, BufWriter, Read, Write};

use itertools::Itertools;

use super::delimited::{DelimitedFile, Origin};
use super::input_file::InputFile;
use super::limits::MEGABYTE;
use super::options::ReadOptions;
use super::problem::{Problem, Result};

const AS_TEXT: &str = "to read it as plain text, give it the extension .txt and --skip the lines above its rows";

/// What the first line says.
#[derive(Clone, Copy)]
struct Banner {
    /// Whether all entries are listed, column by column and without their places.
    is_array: bool,
    /// The names of the numbers of an entry.
    values: &'static [&'static str],
    has_integers: bool,
    /// For a matrix of which half is listed, whether each number changes its sign in the other half.
    mirrored: Option<[bool; 2]>,
}

pub fn has_banner(text: &str) -> bool {
    text.starts_with('%')
        && text.trim_start_matches(['%', ' ']).get(..12).is_some_and(|own| own.eq_ignore_ascii_case("matrixmarket"))
}

impl Banner {
    fn parse(line: &str) -> Option<Self> {
        let line = line.trim_start_matches('%').to_lowercase();
        let ("matrixmarket", "matrix", layout, field, symmetry) = line.split_whitespace().next_tuple()? else {
            return None;
        };
        let values: &[_] = match field {
            "pattern" => &[],
            "integer" | "real" | "double" => &["value"],
            "complex" => &["value", "imaginary"],
            _ => return None,
        };
        let mirrored = match symmetry {
            "general" => None,
            "symmetric" => Some([false, false]),
            "skew-symmetric" => Some([true, true]),
            "hermitian" => Some([false, true]),
            _ => return None,
        };
        let is_array = ["coordinate", "array"].iter().position(|own| *own == layout)? == 1;
        Some(Self { is_array, values, has_integers: field == "integer", mirrored })
    }

    /// The rows, the columns and the entries that a line of sizes promises.
    fn sizes(self, line: &str) -> Option<[u64; 3]> {
        let numbers: Vec<u64> = line.split_whitespace().map(str::parse).try_collect().ok()?;
        match (&numbers[..], self.is_array, self.mirrored) {
            (&[rows, columns, entries], false, _) => Some([rows, columns, entries]),
            (&[rows, columns], true, None) => Some([rows, columns, rows.checked_mul(columns)?]),
            (&[rows, columns], true, Some([is_skew, _])) if rows == columns => Some([
                rows,
                columns,
                rows.checked_mul(if is_skew { rows.saturating_sub(1) } else { rows.checked_add(1)? })? / 2,
            ]),
            _ => None,
        }
    }

    /// The first row that an array lists of `column`.
    fn first_row(self, column: u64) -> u64 {
        self.mirrored.map_or(1, |[is_skew, _]| column.saturating_add(is_skew.into()))
    }

    /// A number as it is written out, and the same with the other sign.
    fn number(self, written: &str) -> Option<[String; 2]> {
        if self.has_integers {
            return written.parse::<i64>().ok().map(|own| [own.to_string(), (-i128::from(own)).to_string()]);
        }
        written.replace(['d', 'D'], "e").parse::<f64>().ok().map(|own| [format!("{own:?}"), format!("{:?}", 0.0 - own)])
    }
}

pub fn convert(input: &InputFile, options: &ReadOptions) -> Result<DelimitedFile> {
    if options.skip.is_some() {
        return DelimitedFile::written(input, options);
    }
    let mut reader = input.text(options.encoding)?.reader()?;
    let lines = std::iter::from_fn(|| {
        let mut line = vec![];
        let read = reader.by_ref().take(MEGABYTE as u64).read_until(b'\n', &mut line);
        read.map(|bytes| (bytes > 0).then(|| String::from_utf8_lossy(&line).trim().to_owned())).transpose()
    });
    let mut lines =
        (1..).zip(lines).map(|(number, line)| line.map(|line| (number, line))).filter_ok(|own| !own.1.is_empty());
    let (number, first) = lines.next().transpose()?.unwrap_or_default();
    let expected = "expected a first line such as %%MatrixMarket matrix coordinate pattern general";
    let banner = Banner::parse(&first).ok_or_else(|| Problem::at(number.max(1), format!("{expected}; {AS_TEXT}")))?;
    let mut lines = lines.filter_ok(|own| !own.1.starts_with('%'));
    let (sizes_line, sizes) = lines.next().transpose()?.unwrap_or((number + 1, String::new()));
    let [rows, columns, entries] = banner
        .sizes(&sizes)
        .ok_or_else(|| Problem::at(sizes_line, format!("expected the sizes of the matrix; {AS_TEXT}")))?;

    let (file, copy) = input.copies.create()?;
    let mut out = BufWriter::new(file);
    writeln!(out, "{}", ["src", "dst"].iter().chain(banner.values).format(","))?;
    let (mut found, mut next) = (0, (banner.first_row(1), 1));
    for line in lines {
        let (number, line) = line?;
        let mut parts = line.split_whitespace();
        let place = if banner.is_array {
            Some(next)
        } else {
            parts.by_ref().take(2).filter_map(|own| own.parse().ok()).collect_tuple()
        };
        let values = parts
            .map(|own| banner.number(own))
            .collect::<Option<Vec<_>>>()
            .filter(|own| own.len() == banner.values.len());
        let (Some((row, column)), Some(values)) = (place.filter(|own| own.0 <= rows && own.1 <= columns), values)
        else {
            let kind = first.split_whitespace().skip(2).join(" ");
            return Err(Problem::at(
                number,
                format!("this is no entry of a {rows} by {columns} matrix that is {kind}; {AS_TEXT}"),
            ));
        };
        writeln!(out, "{row},{column}{}", values.iter().format_with("", |own, f| f(&format_args!(",{}", own[0]))))?;
        if let Some(signs) = banner.mirrored.filter(|_| row != column) {
            let values = values.iter().zip(signs).map(|(own, is_turned)| format!(",{}", own[usize::from(is_turned)]));
            writeln!(out, "{column},{row}{}", values.format(""))?;
        }
        next = if row < rows {
            (row + 1, column)
        } else {
            (banner.first_row(column.saturating_add(1)), column.saturating_add(1))
        };
        found += 1;
    }
    if found != entries {
        let cause = format!("the sizes promise {entries} entries, but the file has {found}, so it may be cut short");
        return Err(Problem::at(sizes_line, format!("{cause}; {AS_TEXT}")));
    }
    out.flush()?;

    let half = if banner.mirrored.is_some() { ", each off the diagonal read in both directions" } else { "" };
    let description = format!("Matrix Market, {rows} by {columns} with {entries} entries{half}");
    Ok(DelimitedFile::converted(
        input.with_path(copy),
        &ReadOptions { header: Some(true), ..options.clone() },
        Origin::Matrix(description),
    ))
}
