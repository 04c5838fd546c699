//! Where the table starts, what separates its values, and whether it has a header: all judged from the first lines.

use std::fmt;

use itertools::Itertools;

use super::grid::Grid;
use super::header::{is_header, is_like_the_rest, is_usual_name};
use super::preamble::{COMMENT_MARKS, comment_lines, declared_delimiter, names_in_comment};
use super::tidy::Dialect;
use crate::files::limits::check_columns;
use crate::files::names::column_names;
use crate::files::options::{Quoting, ReadOptions};
use crate::files::problem::{Problem, Result};

pub struct Layout {
    pub dialect: Dialect,
    /// The number of lines above the header or, without one, above the first row.
    pub skip: usize,
    /// What starts a comment among the rows.
    pub comment_marks: &'static [char],
    pub has_header: bool,
    /// Whether that is more than a guess.
    pub is_sure: bool,
    /// The cells of the header or of the first row, trimmed and in lower case.
    pub first_row: Vec<String>,
    pub names: Vec<String>,
    /// Whether the file gives them, in a header or a comment.
    pub has_names: bool,
    /// Whether the header ends in a separator.
    pub last_is_unnamed: bool,
}

impl Layout {
    pub fn detect(sample: &str, options: &ReadOptions, quoting: Quoting) -> Result<Self> {
        let sample = sample.replace("\r\n", "\n").replace('\r', "\n");
        let lines = sample.lines().collect_vec();
        let layout = Self::with_comments(&lines, options, quoting, &COMMENT_MARKS)?;
        // `% of sales,region` is no comment, and nor is `%20,space`.
        let (separator, width) = (layout.dialect.separator, layout.names.len());
        let is_row =
            |line: &&str| line.starts_with('%') && separator != b' ' && line.split(separator.text()).count() == width;
        match layout.skip.checked_sub(1).and_then(|above| lines.get(above)).is_some_and(is_row) && !layout.has_header {
            true => Self::with_comments(&lines, options, quoting, &COMMENT_MARKS[..1]),
            false => Ok(layout),
        }
    }

    fn with_comments(lines: &[&str], options: &ReadOptions, quoting: Quoting, marks: &'static [char]) -> Result<Self> {
        let declared = lines.first().and_then(|line| declared_delimiter(line));
        let after = usize::from(declared.is_some());
        let preamble = options.skip.unwrap_or_else(|| after + comment_lines(&lines[after..], marks));
        let grid = match options.delimiter.or(declared.map(Into::into)) {
            Some(separator) => Grid::parse(lines, preamble, separator, quoting),
            None => Grid::best(lines, preamble, quoting),
        };
        check_columns(grid.width, "--delimiter corrects the separator")?;

        let start = if options.skip.is_some() { 0 } else { grid.table_start() };
        let Some(((line, first), body)) = grid.records[start..].split_first() else {
            return Err(grid.problem.unwrap_or_else(|| Problem::new("the file has no rows")));
        };
        let skip = line - 1;
        let above = skip.checked_sub(1).and_then(|above| lines.get(above));
        let commented = above.and_then(|above| names_in_comment(above, grid.dialect, first.len()));
        // Above a table of nothing but text, `#from,to` is the header, while `# from the web, 2024` is a remark.
        let header_in_comment = commented.is_some() && above.is_some_and(|above| !above.starts_with("# "));
        let known = options.header.or_else(|| is_header(first, body));
        let has_header = known.unwrap_or_else(|| !header_in_comment && !is_like_the_rest(first, body));
        let has_names = has_header || commented.is_some();
        let written =
            if has_header { first.iter().collect() } else { commented.unwrap_or_else(|| vec![""; first.len()]) };
        let has_percent = lines.iter().take(preamble).any(|line| line.starts_with('%'));
        Ok(Self {
            dialect: grid.dialect,
            skip,
            comment_marks: if has_percent || grid.dialect.separator == b' ' { marks } else { &marks[..1] },
            has_header,
            is_sure: known.is_some() || header_in_comment,
            first_row: first.iter().map(|cell| cell.trim().to_lowercase()).collect(),
            has_names,
            last_is_unnamed: has_header
                && written.len() > 1
                && written.last().is_some_and(|name| name.trim().is_empty()),
            names: column_names(written),
        })
    }

    pub fn has_usual_names(&self) -> bool {
        self.first_row.iter().any(|cell| is_usual_name(cell))
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.skip > 0 {
            write!(f, "{} line(s) skipped above the table, ", self.skip)?;
        }
        match (self.has_header, self.is_sure) {
            (true, true) => write!(f, "header on line {}", self.skip + 1),
            (true, false) => write!(f, "header on line {} (a guess; --header no reads it as a row)", self.skip + 1),
            (false, true) => write!(f, "no header"),
            (false, false) => write!(f, "no header (a guess; --header yes takes the first row for one)"),
        }
    }
}
