//! What stands above a table: comments, titles, and lines of a name and a value.

use csv::StringRecord;

use super::header::{is_header, is_typed_below};
use super::reading::is_typed;
use super::record::Numbered;
use super::tidy::Dialect;

pub const COMMENT_MARKS: [char; 2] = ['#', '%'];

/// The separator of a `sep=;` line, which Excel understands.
pub fn declared_delimiter(line: &str) -> Option<u8> {
    match line.trim_matches('"').to_ascii_lowercase().strip_prefix("sep=")?.as_bytes() {
        [delimiter, rest @ ..]
            if delimiter.is_ascii() && rest.iter().all(|byte| byte == delimiter || *byte == b' ') =>
        {
            Some(*delimiter)
        }
        _ => None,
    }
}

/// The number of blank lines at the top, and of those that start with one of `marks`. If all lines do, they are data.
pub fn comment_lines(lines: &[&str], marks: &[char]) -> usize {
    lines.iter().position(|line| !line.trim().is_empty() && !line.starts_with(marks)).unwrap_or(0)
}

/// The column names in a comment such as SNAP's `# FromNodeId<tab>ToNodeId`.
pub fn names_in_comment(line: &str, dialect: Dialect, width: usize) -> Option<Vec<&str>> {
    // Any sentence divides at spaces, so in a space-separated file only tabs mark names.
    let separator = if dialect.separator == b' ' { "\t" } else { dialect.separator.text() };
    let names: Vec<_> = line.strip_prefix(COMMENT_MARKS)?.split(separator).collect();
    (width > 1 && names.len() == width && !names.iter().any(|name| is_typed(name))).then_some(names)
}

fn filled(record: &StringRecord) -> usize {
    record.iter().filter(|cell| !cell.trim().is_empty()).count()
}

fn adjoins_next(records: &[Numbered], index: usize) -> bool {
    records.get(index + 1).is_some_and(|(line, _)| *line == records[index].0 + 1)
}

/// The index of the header, if the records above it each have a name and at most one value.
pub fn header_below_properties(records: &[Numbered]) -> Option<usize> {
    let is_property = |(_, own): &&Numbered| filled(own) <= 2 && !own[0].trim().is_empty() && !is_typed(&own[0]);
    let properties = records.iter().take_while(is_property).count();
    (1..=properties.min(records.len().saturating_sub(2))).find(|&start| {
        let (above, header, body) = (&records[..start], &records[start].1, &records[start + 1..]);
        let is_even = 4 * body.iter().filter(|(_, row)| row.len() == header.len()).count() >= 3 * body.len();
        let is_marked =
            above.iter().all(|(_, own)| own[0].trim_end().ends_with(':')) && !header[0].trim_end().ends_with(':');
        let is_set_off = is_marked || !adjoins_next(records, start - 1);
        let is_distinct = match filled(header) {
            ..2 => false,
            // Else this could be any row of one table, or the header of a second.
            2 => is_marked || (is_set_off && is_typed_below(body, 0) && !is_typed_below(&above[1..], 0)),
            _ => true,
        };
        let is_names = || is_header(header, body).unwrap_or(is_set_off && above[start - 1].1.len() < header.len());
        is_distinct && is_even && !header.iter().any(is_typed) && is_names()
    })
}

/// The index of the first record of a table of this `width`, below any title.
pub fn table_start(records: &[Numbered], width: usize) -> usize {
    let Some(mut start) = records.iter().position(|(_, record)| record.len() == width) else { return 0 };
    if width == 1 {
        return 0;
    }

    // A spreadsheet pads its title lines to the table's width. They are mostly empty, or set off by an empty line.
    let fullest = records.iter().map(|(_, record)| filled(record)).max().unwrap_or(0);
    let is_title = |index: usize| {
        let record = &records[index].1;
        let mut partial = (index..records.len()).take_while(|next| filled(&records[*next].1) < fullest);
        let sparse = 2 * filled(record) <= fullest || partial.any(|next| !adjoins_next(records, next));
        // pandas leaves the name of its index column empty.
        sparse && !(record[0].is_empty() && filled(record) + 1 == fullest)
    };
    if let Some(below) = (start..records.len()).find(|index| !is_title(*index)) {
        let (header, body) = (&records[below].1, &records[below + 1..]);
        if header.len() == width && !header.iter().any(is_typed) && is_header(header, body) != Some(false) {
            start = below;
        }
    }

    // Above a row of data, a line that divides differently is a header or a row that is broken, and no title.
    if is_header(&records[start].1, &records[start + 1..]) != Some(true) {
        while start > 0 && adjoins_next(records, start - 1) && filled(&records[start - 1].1) > 1 {
            start -= 1;
        }
    }
    start
}
