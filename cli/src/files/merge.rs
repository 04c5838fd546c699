//! One schema for several files: columns are matched by name, and their types are widened.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::path::Path;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use itertools::Itertools;

use super::problem::{Problem, Result};
use super::report;

/// How far the columns of files may differ. A column that a file lacks is NULL in its rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Likeness {
    /// One file has all the columns.
    Contained,
    /// Each file shares a column with the widest.
    Overlapping,
    Any,
}

pub fn differ(files: [&Path; 2], difference: &str, remedy: &str) -> Problem {
    let [first, second] = files.map(Path::display);
    Problem::new(format!("{first} and {second} cannot be one table: {difference}; {remedy}"))
}

/// Checks the names of the columns of each file.
pub fn check_names(files: &[(&Path, Vec<&str>)], likeness: Likeness) -> Result<()> {
    let Some((widest, all)) = files.iter().min_by_key(|(_, names)| Reverse(names.len())) else { return Ok(()) };
    let known: HashSet<_> = all.iter().collect();
    let is_alike = |names: &[&str]| match likeness {
        Likeness::Contained => names.iter().all(|name| known.contains(name)),
        Likeness::Overlapping => names.is_empty() || names.iter().any(|name| known.contains(name)),
        Likeness::Any => true,
    };
    let Some((other, names)) = files.iter().find(|(_, names)| !is_alike(names)) else { return Ok(()) };
    let only = |own: &[&str], other: &[&str]| own.iter().filter(|name| !other.contains(name)).take(5).join(", ");
    let difference = format!("only the first has {}, and only the second has {}", only(all, names), only(names, all));
    let remedy = "narrow the pattern, or use --missing-columns pad to read a column that a file lacks as NULL";
    Err(differ([widest, other], &difference, remedy))
}

/// The columns of all `files`, in the order in which they first appear.
pub fn merged(files: &[(&Path, Schema)]) -> Result<Schema> {
    let (mut fields, mut known): (Vec<Field>, HashMap<&str, (usize, &Path)>) = Default::default();
    for (path, field) in files.iter().flat_map(|(path, own)| own.fields().iter().map(move |field| (*path, field))) {
        let (position, first) = *known.entry(field.name()).or_insert((fields.len(), path));
        let Some(old) = fields.get_mut(position) else {
            fields.push(Field::new(field.name(), field.data_type().clone(), true));
            continue;
        };
        let wider = wider(old, field).ok_or_else(|| {
            let [a, b] = [old.data_type(), field.data_type()].map(report::name);
            let difference = format!("column {} is {a} in the first and {b} in the second", field.name());
            differ([first, path], &difference, "read them apart, and cast the column in a UNION ALL")
        })?;
        old.set_data_type(wider);
    }
    Ok(Schema::new(fields))
}

/// A type that has the values of both.
fn wider(old: &Field, new: &Field) -> Option<DataType> {
    let plain = |field: &Field| match field.data_type() {
        DataType::Dictionary(_, values) if old.data_type() != new.data_type() => values.as_ref().clone(),
        own => own.clone(),
    };
    match (plain(old), plain(new)) {
        (a, b) if a == b => Some(a),
        (DataType::Null, own) | (own, DataType::Null) => Some(own),
        (a, b) if a.is_nested() && b.is_nested() => {
            let mut both = old.clone();
            both.try_merge(new).ok().map(|()| both.data_type().clone())
        }
        (a, b) if a.is_nested() || b.is_nested() => None,
        (text, _) | (_, text) if text.is_string() => Some(DataType::Utf8View),
        (a, b) if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => Some(DataType::Float64),
        (a, b) if (a.is_numeric() && b.is_numeric()) || (a.is_temporal() && b.is_temporal()) => {
            comparison_coercion(&a, &b)
        }
        _ => None,
    }
}
