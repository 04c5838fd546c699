//! Where the table starts, what separates its values, and whether it has a header: all judged from the first lines.

use std::cmp::Reverse;
use std::fmt;

use csv::StringRecord;
use csv_nose::Sniffer;
use itertools::Itertools;

use super::reading::{is_null_marker, is_typed};
use super::record::{first_line, is_blank};
use super::tidy::Dialect;
use crate::files::names::column_names;
use crate::files::options::{DELIMITER_NAMES, Quoting, ReadOptions};
use crate::files::problem::{Problem, Result};

/// The number of records that the layout is judged from.
const SAMPLE_RECORDS: usize = 200;

pub struct Layout {
    pub dialect: Dialect,
    /// The number of lines above the header or, without one, above the first row.
    pub skip: usize,
    pub has_header: bool,
    pub names: Vec<String>,
    /// Whether the header ends in a separator.
    pub last_is_unnamed: bool,
}

impl Layout {
    pub fn detect(sample: &str, options: &ReadOptions) -> Result<Self> {
        let sample = sample.replace("\r\n", "\n").replace('\r', "\n");
        let lines = sample.lines().collect_vec();
        let declared = lines.first().and_then(|line| declared_delimiter(line));
        let preamble = options.skip.unwrap_or_else(|| preamble_length(&lines, declared.is_some()));
        let quoting = options.quote.unwrap_or_default();
        let grid = match options.delimiter.or(declared) {
            Some(delimiter) => Grid::parse(&lines, preamble, delimiter, quoting),
            None => Grid::best(&lines, preamble, quoting),
        };

        let start = if options.skip.is_some() { 0 } else { grid.table_start() };
        let Some(((line, first), body)) = grid.records[start..].split_first() else {
            return Err(grid.problem.unwrap_or_else(|| Problem::new("the file has no rows")));
        };
        let skip = line - 1;
        let commented = skip.checked_sub(1).and_then(|above| names_in_comment(lines[above], grid.dialect, first.len()));
        // Above a table of nothing but text, `#from,to` is the header, while `# from the web, 2024` is a remark.
        let header_in_comment = commented.is_some() && !lines[skip - 1].starts_with("# ");
        let has_header = options.header.or_else(|| is_header(first, body)).unwrap_or(!header_in_comment);
        let written =
            if has_header { first.iter().collect() } else { commented.unwrap_or_else(|| vec![""; first.len()]) };
        Ok(Self {
            dialect: grid.dialect,
            skip,
            has_header,
            last_is_unnamed: has_header
                && written.len() > 1
                && written.last().is_some_and(|name| name.trim().is_empty()),
            names: column_names(written),
        })
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match DELIMITER_NAMES.iter().find(|(delimiter, _)| *delimiter == self.dialect.delimiter) {
            Some((_, name)) => write!(f, "{name}-separated")?,
            None => write!(f, "separated by {:?}", char::from(self.dialect.delimiter))?,
        }
        if self.skip > 0 {
            write!(f, ", {} line(s) skipped above the table", self.skip)?;
        }
        match self.has_header {
            true => write!(f, ", header on line {}", self.skip + 1),
            false => write!(f, ", no header"),
        }
    }
}

/// The separator of a `sep=;` line, which Excel understands.
fn declared_delimiter(line: &str) -> Option<u8> {
    match line.trim_matches('"').to_ascii_lowercase().strip_prefix("sep=")?.as_bytes() {
        [delimiter, rest @ ..] if rest.iter().all(|byte| byte == delimiter || *byte == b' ') => Some(*delimiter),
        _ => None,
    }
}

/// The number of blank, comment and `sep=` lines at the top. If every line starts with `#`, they are data.
fn preamble_length(lines: &[&str], declared: bool) -> usize {
    let is_aside = |line: &str| line.trim().is_empty() || line.starts_with('#');
    let declared = usize::from(declared);
    declared + lines[declared..].iter().position(|line| !is_aside(line)).unwrap_or(0)
}

/// The column names in a comment such as SNAP's `# FromNodeId<tab>ToNodeId`.
fn names_in_comment(line: &str, dialect: Dialect, width: usize) -> Option<Vec<&str>> {
    // Any sentence divides at spaces, so in a space-separated file only tabs mark names.
    let delimiter = if dialect.delimiter == b' ' { '\t' } else { dialect.delimiter.into() };
    let names = line.strip_prefix('#')?.split(delimiter).collect_vec();
    (width > 1 && names.len() == width && !names.iter().any(|name| is_typed(name))).then_some(names)
}

/// Whether `first` is a header, or `None` if it and the rows below are all text, so that nothing tells.
fn is_header(first: &StringRecord, body: &[(usize, StringRecord)]) -> Option<bool> {
    let has_value = |cell: &&str| !cell.trim().is_empty() && !is_null_marker(cell.trim());
    let is_text = |cell: &str| has_value(&cell) && !is_typed(cell);
    let is_typed_below = |index: usize| {
        let below = body.iter().filter_map(|(_, row)| row.get(index)).filter(has_value).collect_vec();
        2 * below.iter().filter(|cell| is_typed(cell)).count() > below.len()
    };
    // `country,2022,2023` is a header, although most of it is numbers.
    let years = first.iter().filter(|cell| is_typed(cell)).map(|cell| cell.trim().parse::<u16>().ok()).collect_vec();
    let is_year_series = years.len() > 1
        && is_text(&first[0])
        && years.iter().tuple_windows().all(|pair| matches!(pair, (Some(a @ 1800..2200), Some(b)) if *b == a + 1));

    if is_year_series || first.iter().enumerate().any(|(index, cell)| is_text(cell) && is_typed_below(index)) {
        Some(true)
    } else {
        (!years.is_empty()).then_some(false)
    }
}

/// The sample, divided by one separator.
struct Grid {
    dialect: Dialect,
    /// Each record with its line number.
    records: Vec<(usize, StringRecord)>,
    /// The most common number of values in a record.
    width: usize,
    /// What stopped the reading, if a quote is broken or the sample ends inside one.
    problem: Option<Problem>,
}

impl Grid {
    fn parse(lines: &[&str], skip: usize, delimiter: u8, quoting: Quoting) -> Self {
        let plain = Self::read(lines, skip, Dialect { delimiter, quoting, padded: false });
        let padded = Self::read(lines, skip, Dialect { delimiter, quoting, padded: true });
        if plain.has_space_after_separators() || padded.fit() > plain.fit() { padded } else { plain }
    }

    fn read(lines: &[&str], skip: usize, dialect: Dialect) -> Self {
        let text = lines.join("\n");
        // A byte at a time, so that the records before a broken quote are still seen.
        let mut reader = dialect.reader(std::io::BufReader::with_capacity(1, text.as_bytes()), skip);
        let (mut records, mut record, mut problem) = (Vec::new(), StringRecord::new(), None);
        while records.len() < SAMPLE_RECORDS {
            match reader.read_record(&mut record) {
                Ok(true) if is_blank(&record) => {}
                Ok(true) => records.push((first_line(&reader, &record).0 as usize, record.clone())),
                Ok(false) => break,
                Err(error) => {
                    problem = Some(error.into());
                    break;
                }
            }
        }
        let counts = records.iter().counts_by(|(_, record)| record.len());
        let widths = records.iter().map(|(_, record)| record.len());
        let width = widths.min_by_key(|width| (Reverse(counts[width]), *width == 1)).unwrap_or(1);
        Self { dialect, records, width, problem }
    }

    /// The grid of the separator that divides the most lines evenly.
    ///
    /// Between equals, the one that leaves numbers and dates whole wins, as the semicolon does in `1,5;2,5`, and then
    /// the one that `csv-nose` finds likeliest. The space, common inside values, must win on both counts.
    fn best(lines: &[&str], skip: usize, quoting: Quoting) -> Self {
        let sniffed = Sniffer::new().sniff_bytes(lines.iter().skip(skip).take(SAMPLE_RECORDS).join("\n").as_bytes());
        let sniffed = sniffed.ok().map(|metadata| metadata.dialect.delimiter);
        let parse = |delimiter| Self::parse(lines, skip, delimiter, quoting);
        let marked = b"|\t;,".iter().copied().map(parse).filter(Self::is_table);
        let marked =
            marked.max_by_key(|grid| (grid.fit(), grid.typed_percentage(), Some(grid.dialect.delimiter) == sniffed));
        let beats = |spaces: &Self, other: &Self| {
            spaces.fit() > other.fit() && spaces.typed_percentage() > other.typed_percentage()
        };
        let spaces = Some(parse(b' '))
            .filter(|spaces| spaces.is_table() && marked.as_ref().is_none_or(|other| beats(spaces, other)));
        spaces.or(marked).unwrap_or_else(|| {
            // One column, whose values may hold commas: any separator that it does not have will do.
            let absent = |delimiter: &u8| !lines.iter().skip(skip).any(|line| line.as_bytes().contains(delimiter));
            let comma = parse(b',');
            let whole = comma.is_list_of_values().then(|| b";\t|".iter().copied().find(absent)).flatten();
            whole.map_or(comma, parse)
        })
    }

    /// Whether a space follows the separator as a habit: in all rows, or in the header and most rows. Where it is
    /// rarer, it belongs to the value.
    fn has_space_after_separators(&self) -> bool {
        let spaced_share = |records: &[(usize, StringRecord)]| {
            let cells = records.iter().flat_map(|(_, row)| row.iter().skip(1)).filter(|cell| !cell.is_empty());
            let (spaced, all) =
                cells.fold((0, 0), |(spaced, all), cell| (spaced + u32::from(cell.starts_with(' ')), all + 1));
            f64::from(spaced) / f64::from(all.max(1))
        };
        let Some((first, body)) = self.records[self.table_start()..].split_at_checked(1) else { return false };
        (body.len() > 1 && spaced_share(body) == 1.0)
            || (spaced_share(first) == 1.0 && (body.is_empty() || spaced_share(body) >= 0.5))
    }

    /// The number of records that have the usual width, if that is several values.
    fn fit(&self) -> usize {
        self.records.iter().filter(|(_, record)| self.width > 1 && record.len() == self.width).count()
    }

    fn typed_percentage(&self) -> usize {
        let cells = || self.records.iter().flat_map(|(_, record)| record);
        100 * cells().filter(|cell| is_typed(cell)).count() / cells().count().max(1)
    }

    fn is_table(&self) -> bool {
        let plausible = match self.dialect.delimiter {
            // Words in a column of text also have spaces between them.
            b' ' => {
                self.fit() == self.records.len()
                    || (4 * self.fit() >= 3 * self.records.len() && self.typed_percentage() >= 45)
            }
            _ => true,
        };
        self.fit() > 0 && plausible && !self.is_list_of_values()
    }

    /// Whether this is one name above values such as `1,5` or `3 Jan 2024`, which only seem to divide.
    fn is_list_of_values(&self) -> bool {
        let delimiter = char::from(self.dialect.delimiter).to_string();
        matches!(self.records.as_slice(), [(line, name), (next, _), ..] if name.len() == 1 && *next == line + 1)
            && self.records[1..].iter().all(|(_, record)| is_typed(&record.iter().join(&delimiter)))
    }

    /// The index of the table's first record, below any title.
    fn table_start(&self) -> usize {
        let records = &self.records;
        let adjoins_next = |index: usize| records.get(index + 1).is_some_and(|(line, _)| *line == records[index].0 + 1);
        let filled = |record: &StringRecord| record.iter().filter(|cell| !cell.trim().is_empty()).count();
        let Some(mut start) = records.iter().position(|(_, record)| record.len() == self.width) else { return 0 };
        if self.width == 1 {
            return 0;
        }

        // A spreadsheet pads its title lines to the table's width. They are mostly empty, or set off by an empty line.
        let fullest = records.iter().map(|(_, record)| filled(record)).max().unwrap_or(0);
        let is_title = |index: usize| {
            let record = &records[index].1;
            let mut partial = (index..records.len()).take_while(|next| filled(&records[*next].1) < fullest);
            let sparse = 2 * filled(record) <= fullest || partial.any(|next| !adjoins_next(next));
            // pandas leaves the name of its index column empty.
            sparse && !(record[0].is_empty() && filled(record) + 1 == fullest)
        };
        if let Some(below) = (start..records.len()).find(|index| !is_title(*index)) {
            let (header, body) = (&records[below].1, &records[below + 1..]);
            if header.len() == self.width && !header.iter().any(is_typed) && is_header(header, body) != Some(false) {
                start = below;
            }
        }

        // Above a row of data, a line that divides differently is a header or a row that is broken, and no title.
        if is_header(&records[start].1, &records[start + 1..]) != Some(true) {
            while start > 0 && adjoins_next(start - 1) && filled(&records[start - 1].1) > 1 {
                start -= 1;
            }
        }
        start
    }
}
