//! Numbers, with either decimal mark and with separators between thousands.
//!
//! Whatever could be an id that a number would not preserve is no number: `007`, `+49301234`, twenty digits.

use std::net::Ipv4Addr;

use super::value::{Parsed, Value};
use crate::files::options::Decimal;

/// What may stand between thousands beside the unused decimal mark: spaces of several widths, and apostrophes.
const GROUP_SEPARATORS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

pub fn parse(cell: &str, decimal: Decimal) -> Option<Parsed> {
    let unsigned = cell.strip_prefix(['-', '+']).unwrap_or(cell);
    if is_digits(unsigned) && cell != "-0" {
        let canonical = !cell.starts_with('+') && (cell == "0" || !unsigned.starts_with('0'));
        let integer = cell.parse().ok().filter(|_| canonical)?;
        return Some(Parsed { value: Value::Integer(integer), native: true });
    }
    if is_named(cell) {
        return Some(Parsed { value: Value::Float(cell.parse().ok()?), native: false });
    }

    let (mark, other_mark) = match decimal {
        Decimal::Point => ('.', ','),
        Decimal::Comma => (',', '.'),
    };
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) =
        mantissa.split_once(mark).map_or((mantissa, None), |(whole, fraction)| (whole, Some(fraction)));
    if (whole.len() > 1 && whole.starts_with('0')) || fraction.is_some_and(|fraction| !is_digits(fraction)) {
        return None;
    }
    let separator = whole.chars().find(|c| !c.is_ascii_digit());
    if separator.is_none() && (decimal == Decimal::Point || fraction.is_none()) {
        return finite(cell).map(|value| Parsed { value, native: true });
    }
    if let Some(separator) = separator {
        let known = separator == other_mark || GROUP_SEPARATORS.contains(&separator);
        if !known || !is_grouped(whole, separator) || cell.parse::<Ipv4Addr>().is_ok() {
            return None;
        }
    }

    let mut plain: String =
        cell[..cell.len() - unsigned.len()].chars().chain(whole.chars().filter(char::is_ascii_digit)).collect();
    let value = match fraction {
        None if exponent.is_empty() => parse(&plain, decimal)?.value,
        _ => {
            plain.extend([".", fraction.unwrap_or("0"), exponent]);
            finite(&plain)?
        }
    };
    Some(Parsed { value, native: false })
}

/// Whether this is one of the floats that are written as words.
pub fn is_named(cell: &str) -> bool {
    let unsigned = cell.strip_prefix(['-', '+']).unwrap_or(cell);
    ["nan", "inf", "infinity"].iter().any(|word| unsigned.eq_ignore_ascii_case(word))
}

fn finite(text: &str) -> Option<Value<'static>> {
    text.parse().ok().filter(|float: &f64| float.is_finite()).map(Value::Float)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the digits come in threes, as in `12,345,678`, or in the Indian way, as in `1,23,45,678`.
fn is_grouped(whole: &str, separator: char) -> bool {
    let groups: Vec<_> = whole.split(separator).collect();
    let [first, middle @ .., last] = groups.as_slice() else { return false };
    let middle_has = |digits: usize| first.len() <= digits && middle.iter().all(|group| group.len() == digits);
    groups.iter().all(|group| is_digits(group))
        && last.len() == 3
        && (middle_has(3) || (separator == ',' && middle_has(2)))
}
