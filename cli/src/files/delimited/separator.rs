//! Separators of several characters, such as `::`.

use itertools::Itertools;

use crate::files::options::Separator;

/// What such a separator is made of. It needs one of the first five: the rest are common in numbers and words.
const MARKS: &str = ":|~^><=-*#$@!;";

/// The run of marks that is most common in `lines`, with the blanks that it has on both sides.
pub fn likeliest_run(lines: &[&str]) -> Option<Separator> {
    let runs =
        lines.iter().flat_map(|line| line.split(|c: char| !MARKS.contains(c) && c != ' ' && c != '\t').take(1000));
    let runs = runs.map(|run| {
        let is_even = run.chars().next() == run.chars().last();
        if is_even { run } else { run.trim() }
    });
    let is_separator = |run: &&str| {
        let marks = run.trim_matches(' ');
        marks.len() > 1 && !marks.contains(' ') && marks.contains(|c| MARKS[..5].contains(c))
    };
    // A hyphen at the end may be the sign of a number.
    let counts = runs.flat_map(|run| std::iter::once(run).chain(run.strip_suffix('-'))).filter(is_separator).counts();
    Separator::new(counts.into_iter().max_by_key(|&(run, count)| (count, std::cmp::Reverse(run)))?.0)
}
