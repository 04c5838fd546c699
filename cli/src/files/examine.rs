//! Tells the format of files from their content and their names, and has them examined together.

use super::delimited::{self, DelimitedFile};
use super::extensions::{BINARY, DELIMITED, JSON, MATRIX, WORKBOOK, has_extension, stem_and_extension};
use super::input_file::InputFile;
use super::merge::differ;
use super::options::ReadOptions;
use super::problem::{Problem, Result, each};
use super::readable::{Format, Readable};
use super::{json, matrix_market, workbook};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Binary(Format),
    Json,
    Delimited,
    Workbook,
    Matrix,
}

/// Works out how to read `inputs`, of which there is at least one. This blocks, for as long as it takes to read text to
/// its end.
pub fn examine(inputs: &[InputFile], options: &ReadOptions) -> Result<Vec<Readable>> {
    let kinds = each(inputs, |input| &input.name, |input| Kind::of(input, options))?;
    if let Some((other, kind)) = inputs.iter().zip(&kinds).find(|(_, kind)| **kind != kinds[0]) {
        let difference = format!("the first is {}, and the second {}", kinds[0].name(), kind.name());
        return Err(differ([&inputs[0].name, &other.name], &difference, "choose with a pattern such as 'data/*.csv'"));
    }
    let convert = match kinds[0] {
        Kind::Binary(format) => return each(inputs, |input| &input.name, |input| binary(input, format)),
        Kind::Json => return json::examine(inputs, options),
        Kind::Delimited => DelimitedFile::written,
        Kind::Workbook => workbook::convert,
        Kind::Matrix => matrix_market::convert,
    };
    delimited::examine(&each(inputs, |input| &input.name, |input| convert(input, options))?)
}

impl Kind {
    fn of(input: &InputFile, options: &ReadOptions) -> Result<Self> {
        let is_named = |extensions: &[&str]| has_extension(&input.name, extensions);
        Ok(match input.head()?.as_slice() {
            [] => return Err(Problem::new("the file is empty")),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Self::Workbook,
            [b'P', b'A', b'R', b'1', next, ..] if next.is_ascii_control() => Self::Binary(Format::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Self::Binary(Format::Arrow),
            [b'O', b'b', b'j', 1, ..] => Self::Binary(Format::Avro),
            _ => {
                let start = input.start(options.encoding)?;
                let start = start.trim_start();
                let in_array = start.strip_prefix('[').map_or(start, str::trim_start);
                // Many programs export tab-separated text or a web page as `.xls`.
                if is_named(&BINARY) || (is_named(&WORKBOOK) && start.starts_with('<')) {
                    let extension = stem_and_extension(&input.name).1;
                    let remedy = "download or export it again, or save it as CSV";
                    return Err(Problem::new(format!("the content is not that of a .{extension} file; {remedy}")));
                } else if matrix_market::has_banner(start) || is_named(&MATRIX) {
                    Self::Matrix
                } else if is_named(&JSON) || (!is_named(&DELIMITED) && in_array.starts_with('{')) {
                    Self::Json
                } else {
                    Self::Delimited
                }
            }
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Binary(Format::Parquet) => "Parquet",
            Self::Binary(Format::Avro) => "Avro",
            Self::Binary(_) => "Arrow",
            Self::Json => "JSON",
            Self::Delimited => "delimited text",
            Self::Workbook => "a workbook",
            Self::Matrix => "Matrix Market",
        }
    }
}

fn binary(input: &InputFile, format: Format) -> Result<Readable> {
    Ok(Readable { path: input.seekable()?, format, schema: None, description: None, remarks: vec![] })
}
