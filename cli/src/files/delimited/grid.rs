//! The first lines of a file, divided by the separator that suits them best.

use std::cmp::Reverse;

use csv::StringRecord;
use csv_nose::Sniffer;
use itertools::Itertools;

use super::preamble::{header_below_properties, table_start};
use super::reading::is_typed;
use super::record::{Numbered, first_line, is_blank};
use super::separator::likeliest_run;
use super::tidy::Dialect;
use crate::files::limits::COLUMNS;
use crate::files::options::{Quoting, Separator};
use crate::files::problem::Problem;

/// The number of records that the layout is judged from.
const SAMPLE_RECORDS: usize = 200;
/// The most bytes that `csv-nose` is asked about.
const SNIFFED_BYTES: usize = 1 << 16;

pub struct Grid {
    pub dialect: Dialect,
    pub records: Vec<Numbered>,
    /// The index of the header, if lines of a name and a value stand above it.
    header: Option<usize>,
    /// The number of values in that header, or else in most records.
    pub width: usize,
    /// What stopped the reading, if a quote is broken or the sample ends inside one.
    pub problem: Option<Problem>,
}

impl Grid {
    pub fn parse(lines: &[&str], skip: usize, separator: Separator, quoting: Quoting) -> Self {
        let plain = Self::read(lines, skip, Dialect { separator, quoting, padded: false });
        let padded = Self::read(lines, skip, Dialect { separator, quoting, padded: true });
        if plain.has_space_after_separators() || padded.fit() > plain.fit() { padded } else { plain }
    }

    fn read(lines: &[&str], skip: usize, dialect: Dialect) -> Self {
        let text = lines.join("\n");
        let mut reader = dialect.reader(std::io::BufReader::new(text.as_bytes()), skip);
        let (mut records, mut record, mut problem) = (Vec::new(), StringRecord::new(), None);
        while records.len() < SAMPLE_RECORDS {
            match reader.read_record(&mut record) {
                Ok(true) if record.len() > COLUMNS => {
                    let (records, width) = (vec![], record.len());
                    return Self { dialect, records, header: None, width, problem };
                }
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
        let header = header_below_properties(&records);
        Self { dialect, width: header.map_or(width, |header| records[header].1.len()), records, header, problem }
    }

    /// The grid of the likeliest separator. The right one can stop short at a quote that is escaped or only text, so
    /// those readings have a say in it.
    pub fn best(lines: &[&str], skip: usize, quoting: Quoting) -> Self {
        let own = Self::evenest(lines, skip, quoting);
        let has = |quote| quoting == Quoting::Double && lines.iter().any(|line: &&str| line.contains(quote));
        let escaped = has("\\\"").then(|| Self::evenest(lines, skip, Quoting::BackslashBeforeQuotes));
        let bare = has("\"").then(|| Self::evenest(lines, skip, Quoting::None));
        let others = escaped.into_iter().chain(bare.filter(|grid| grid.dialect.separator == b'\t'));
        let better = others.filter(|other| other.fit() > own.fit()).max_by_key(Self::fit);
        better.map_or(own, |other| Self::parse(lines, skip, other.dialect.separator, quoting))
    }

    /// The grid of the separator that divides the most lines evenly.
    ///
    /// Between equals, the one that leaves numbers and dates whole wins, as the semicolon does in `1,5;2,5`, and then
    /// the one that `csv-nose` finds likeliest. The space, common inside values, must win on both counts.
    fn evenest(lines: &[&str], skip: usize, quoting: Quoting) -> Self {
        let first = lines.iter().copied().skip(skip).take(SAMPLE_RECORDS).collect_vec();
        let text = first.join("\n");
        let sniffed = Sniffer::new().sniff_bytes(&text.as_bytes()[..text.len().min(SNIFFED_BYTES)]);
        let sniffed = sniffed.ok().map(|metadata| metadata.dialect.delimiter);
        let parse = |delimiter: u8| Self::parse(lines, skip, delimiter.into(), quoting);
        let merit = |grid: &Self| (grid.fit(), grid.typed_percentage());
        let marked = b"|\t;,".iter().copied().map(parse).filter(|grid| grid.is_table() || grid.width > COLUMNS);
        let marked = marked.max_by_key(|grid| (merit(grid), grid.dialect.separator.byte() == sniffed));
        // `|~|` divides as evenly as the bar within it.
        let outdoes = |long: &Self, other: &Self| {
            let has_other = long.dialect.separator.text().contains(other.dialect.separator.text());
            if has_other { long.fit() >= other.fit() && long.is_only_use_of(other) } else { merit(long) > merit(other) }
        };
        let long = likeliest_run(&first).map(|run| Self::parse(lines, skip, run, quoting)).filter(Self::is_table);
        let long = long.filter(|long| marked.as_ref().is_none_or(|other| outdoes(long, other)));
        let marked = long.or(marked);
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

    /// Whether the separator of `other` stands nowhere but in that of this grid, in some row. Others may have it in quotes.
    fn is_only_use_of(&self, other: &Self) -> bool {
        let mut rows = self.records.iter().filter(|(_, record)| record.len() == self.width);
        rows.any(|(_, record)| !record.as_slice().contains(other.dialect.separator.text()))
    }

    /// Whether a space follows the separator as a habit: in all rows, or in the header and most rows. Where it is
    /// rarer, it belongs to the value.
    fn has_space_after_separators(&self) -> bool {
        let spaced_share = |records: &[Numbered]| {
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
        // Words in a column of text also have spaces between them, and may have `::`.
        let is_even = |first: usize| {
            self.fit() >= self.records.len() - first
                || (4 * self.fit() >= 3 * self.records.len() && self.typed_percentage() >= 45)
        };
        let plausible = match self.dialect.separator.byte() {
            Some(b' ') => is_even(0),
            None => is_even(if self.typed_percentage() > 0 { self.table_start() } else { 0 }),
            _ => true,
        };
        self.fit() > 0 && plausible && !self.is_list_of_values()
    }

    /// Whether this is one name above values such as `1,5` or `3 Jan 2024`, which only seem to divide.
    fn is_list_of_values(&self) -> bool {
        let separator = self.dialect.separator.text();
        matches!(self.records.as_slice(), [(line, name), (next, _), ..] if name.len() == 1 && *next == line + 1)
            && self.records[1..].iter().all(|(_, record)| is_typed(&record.iter().join(separator)))
    }

    /// The index of the table's first record.
    pub fn table_start(&self) -> usize {
        self.header.unwrap_or_else(|| table_start(&self.records, self.width))
    }
}
