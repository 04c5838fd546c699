//! Dates, with or without a time of day.

use chrono::{DateTime, Month, NaiveDate, NaiveTime};
use itertools::Itertools;

use super::value::{Parsed, Value};
use crate::files::options::DateOrder;

/// A year of two digits below this is in the 2000s, and any other in the 1900s, as in POSIX.
const CENTURY_PIVOT: u32 = 69;

pub fn parse(cell: &str, order: DateOrder) -> Option<Parsed> {
    let Some(colon) = cell.find(':') else {
        return Some(Parsed {
            value: Value::Date(date(cell, order)?),
            native: cell.len() == 10 && starts_as_iso(cell),
        });
    };
    let (day, time) = cell.split_at(cell[..colon].rfind([' ', 'T'])?);
    let day = date(day.trim_end_matches([' ', ',']), order)?;
    let time = &time[1..];
    let (timestamp, native) = match time_of_day(time) {
        Some(parsed) => (day.and_time(parsed), time.len() >= 8 && colon == 13 && !time.ends_with(['M', 'm'])),
        None => {
            let zoned = format!("{day} {}", time.replace(" UTC", "Z"));
            (
                DateTime::parse_from_str(&zoned, "%Y-%m-%d %H:%M:%S%.f%#z").ok()?.naive_utc(),
                DateTime::parse_from_rfc3339(cell).is_ok(),
            )
        }
    };
    Some(Parsed { value: Value::Timestamp(timestamp), native: native && starts_as_iso(cell) })
}

fn starts_as_iso(cell: &str) -> bool {
    matches!(cell.as_bytes(), [_, _, _, _, b'-', b'0'..=b'9', _, b'-', ..])
}

fn time_of_day(text: &str) -> Option<NaiveTime> {
    ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]
        .iter()
        .find_map(|format| NaiveTime::parse_from_str(text, format).ok())
}

fn date(text: &str, order: DateOrder) -> Option<NaiveDate> {
    let (a, b, c) = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()).collect_tuple()?;
    let named = |part: &str| {
        let month = if part.eq_ignore_ascii_case("sept") { Month::September } else { part.parse().ok()? };
        Some(month.number_from_month())
    };
    let (year, month, day) = match (named(a), named(b)) {
        (Some(month), _) => (c, month, b),
        (_, Some(month)) if a.len() == 4 && a.ends_with(|c: char| c.is_ascii_digit()) => (a, month, c),
        (_, Some(month)) => (c, month, a),
        _ => {
            // Numbers alone make a date only in its usual shapes: `1.2.10` is a version and `10-11-12` a part number.
            let separator = text.strip_prefix(a)?.chars().next().filter(|c| "-/.".contains(*c))?;
            let regular = text.split(separator).eq([a, b, c]);
            match order {
                _ if !regular => return None,
                _ if a.len() == 4 => (a, small_number(b)?, c),
                _ if c.len() != 4 && separator != '/' => return None,
                DateOrder::Dmy => (c, small_number(b)?, a),
                DateOrder::Mdy => (c, small_number(a)?, b),
            }
        }
    };
    let day = ["st", "nd", "rd", "th"].iter().find_map(|suffix| day.strip_suffix(suffix)).unwrap_or(day);
    NaiveDate::from_ymd_opt(full_year(year)?.try_into().ok()?, month, small_number(day)?)
}

fn small_number(text: &str) -> Option<u32> {
    digits(text).filter(|_| text.len() <= 2)
}

fn full_year(text: &str) -> Option<u32> {
    match (text.len(), digits(text)?) {
        (4, year) => Some(year),
        (2, year) if year < CENTURY_PIVOT => Some(2000 + year),
        (2, year) => Some(1900 + year),
        _ => None,
    }
}

fn digits(text: &str) -> Option<u32> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}
