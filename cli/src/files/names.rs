//! Column names that plain SQL can spell.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;

/// Trims the names and puts them in lower case, which is what SQL does to an unquoted name.
///
/// Names that differ only in case keep it. A missing name becomes `column_3`, and a repeated one `name_2`.
pub fn column_names<'a>(written: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let written = written.into_iter().map(str::trim).collect_vec();
    let spellings = written.iter().unique().counts_by(|name| name.to_lowercase());
    let preferred = written.iter().enumerate().map(|(index, name)| match name.to_lowercase() {
        lower if lower.is_empty() => format!("column_{}", index + 1),
        lower if spellings[&lower] == 1 => lower,
        _ => (*name).to_owned(),
    });
    let mut names = preferred.collect_vec();

    let mut taken: HashSet<_> = names.iter().cloned().collect();
    let mut last_numbers = HashMap::new();
    for name in &mut names {
        let number = last_numbers.entry(name.clone()).and_modify(|number| *number += 1).or_insert(1);
        if *number > 1 {
            while !taken.insert(format!("{name}_{number}")) {
                *number += 1;
            }
            *name = format!("{name}_{number}");
        }
    }
    names
}
