//! Column names that plain SQL can spell.

use std::collections::HashSet;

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
    let mut seen = HashSet::new();
    for name in &mut names {
        if !seen.insert(name.clone()) {
            let mut number = 2;
            while !taken.insert(format!("{name}_{number}")) {
                number += 1;
            }
            *name = format!("{name}_{number}");
        }
    }
    names
}
