//! Whether the first row of a table holds names, or looks like the rows below it.

use csv::StringRecord;
use itertools::Itertools;

use super::reading::{is_null_marker, is_typed};
use super::record::Numbered;

/// Words that name a column far more often than they are a value.
const USUAL_NAMES: [&str; 24] = [
    "id", "name", "key", "value", "type", "word", "label", "title", "text", "code", "user", "item", "source", "target",
    "src", "dst", "from", "to", "parent", "child", "head", "tail", "subject", "object",
];

pub fn is_usual_name(cell: &str) -> bool {
    let is_usual = |word: &str| USUAL_NAMES.iter().any(|name| word.eq_ignore_ascii_case(name));
    is_usual(cell.trim()) || cell.trim().rsplit(['_', ' ']).next().is_some_and(|last| ["id", "name"].contains(&last))
}

fn has_value(cell: &str) -> bool {
    !cell.trim().is_empty() && !is_null_marker(cell.trim())
}

fn is_text(cell: &str) -> bool {
    has_value(cell) && !is_typed(cell)
}

fn below(body: &[Numbered], column: usize) -> impl Iterator<Item = &str> {
    body.iter().filter_map(move |(_, row)| row.get(column)).filter(|cell| has_value(cell))
}

fn mostly_below(body: &[Numbered], column: usize, test: impl Fn(&str) -> bool) -> bool {
    2 * below(body, column).filter(|cell| test(cell)).count() > below(body, column).count()
}

pub fn is_typed_below(body: &[Numbered], column: usize) -> bool {
    mostly_below(body, column, is_typed)
}

/// Whether `first` is a header by the types of its cells, or `None` if it and the rows below are all text.
pub fn is_header(first: &StringRecord, body: &[Numbered]) -> Option<bool> {
    let numbers = first.iter().filter(|cell| is_typed(cell)).map(|cell| cell.trim().parse::<u16>().ok()).collect_vec();
    let is_series = numbers.len() > 1
        && numbers
            .iter()
            .tuple_windows()
            .all(|pair| matches!(pair, (Some(a), Some(b)) if b.checked_sub(*a) == Some(1)));
    // `country,2022,2023` is a header, although most of it is numbers.
    if is_series && is_text(&first[0]) && matches!(numbers[0], Some(1800..2200)) {
        return Some(true);
    }
    let names = first.iter().enumerate().filter(|(column, cell)| is_text(cell) && is_typed_below(body, *column));
    let names = names.map(|(_, cell)| cell).collect_vec();
    if names.is_empty() {
        return (!numbers.is_empty()).then_some(false);
    }
    // `1,12B,5` is data. `time,10,20` is a header, and so is pandas' `0,1,label`.
    let starts_as_data = first[0].trim_start().starts_with(|c: char| c.is_ascii_digit()) || is_typed(&first[0]);
    let is_named = names.iter().any(|name| is_usual_name(name)) || (is_series && numbers[0] == Some(0));
    Some(is_named || !starts_as_data || names.len() > numbers.len())
}

/// Whether a row of text is like those below it: at least half of its cells come again, or have the form of the others.
pub fn is_like_the_rest(first: &StringRecord, body: &[Numbered]) -> bool {
    // Files that were joined end to end have their header again.
    let others = || body.iter().filter(|(_, row)| row != first).flat_map(|(_, row)| row);
    let is_alike = |(column, cell): &(usize, &str)| {
        let has_form =
            form(cell).is_some_and(|own| mostly_below(body, *column, |other| form(other).as_ref() == Some(&own)));
        has_form || others().any(|other| other == *cell)
    };
    let cells = first.iter().enumerate().filter(|(_, cell)| has_value(cell)).collect_vec();
    let alike = cells.iter().take(20).filter(|own| is_alike(own)).count();
    alike > 0 && 2 * alike >= cells.len().min(20) && !first.iter().any(is_usual_name)
}

/// What ids of one kind have in common, if `cell` looks like an id: an address, a hash, or such as `u17`.
fn form(cell: &str) -> Option<String> {
    let cell = cell.trim();
    let has_digit = cell.contains(|c: char| c.is_ascii_digit());
    match () {
        () if cell.contains("://") => Some("://".into()),
        () if cell.find('@').is_some_and(|at| at > 0) => Some("@".into()),
        () if has_digit && cell.len() >= 8 && cell.chars().all(|c| c.is_ascii_hexdigit() || c == '-') => {
            Some(cell.len().to_string())
        }
        () => has_digit.then(|| cell.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).dedup().collect()),
    }
}
