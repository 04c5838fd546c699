//! A pass over a whole file, which also puts to the test what its first lines suggested.

use itertools::Itertools;

use super::column::Profile;
use super::layout::Layout;
use super::record::is_blank;
use super::rows::Rows;
use crate::files::input_file::{InputFile, Text};
use crate::files::options::{EmptyRows, Quoting, ReadOptions};
use crate::files::problem::Result;

pub struct Survey<'a> {
    pub text: Text<'a>,
    pub layout: Layout,
    pub profiles: Vec<Profile>,
    pub skips_empty_rows: bool,
    /// Whether any value has a line break, in which case the file cannot be split among threads.
    pub is_multiline: bool,
    /// Whether DataFusion finds the same cells in the file as it is.
    pub is_clean: bool,
    pub remarks: Vec<String>,
    rows: u64,
    ragged_rows: u64,
    /// Whether each name of the header is also a value.
    names_recur: bool,
}

impl<'a> Survey<'a> {
    pub fn take(input: &'a InputFile, options: &ReadOptions) -> Result<Self> {
        let text = input.text(options.encoding)?;
        let sample = text.sample()?;
        let survey = Self::with_any_quotes(text, &sample, options)?;
        if !survey.names_recur {
            return Ok(survey);
        }
        let options = ReadOptions { header: Some(false), ..options.clone() };
        let mut survey = Self::with(text, Layout::detect(&sample, &options, survey.layout.dialect.quoting)?, &options)?;
        survey.layout.is_sure = false;
        Ok(survey)
    }

    /// Double quotes are the rule. A quote that is only text, or one after a backslash, either breaks that reading or
    /// swallows lines, and then the reading that gives more rows is right.
    fn with_any_quotes(text: Text<'a>, sample: &str, options: &ReadOptions) -> Result<Self> {
        let layout = |quoting| Layout::detect(sample, options, quoting);
        let usual = layout(options.quote.unwrap_or_default()).and_then(|layout| Self::with(text, layout, options));
        if options.quote.is_some() || usual.as_ref().is_ok_and(|own| !own.is_multiline && own.ragged_rows == 0) {
            return usual;
        }
        let escaped = text.contains(br#"\""#)?.then(|| layout(Quoting::BackslashBeforeQuotes).ok()).flatten();
        let is_unquoted = |layout: &Layout| {
            let separator = layout.dialect.separator;
            (separator == b'\t' || separator.byte().is_none())
                && !layout.first_row.iter().all(|cell| cell.starts_with('"'))
        };
        let others = escaped.into_iter().chain(layout(Quoting::None).ok().filter(is_unquoted));
        let is_better = |other: &Self| match &usual {
            Ok(usual) => other.rows > usual.rows && other.ragged_rows <= usual.ragged_rows,
            Err(_) => true,
        };
        others.filter_map(|layout| Self::with(text, layout, options).ok()).find(is_better).map_or(usual, Ok)
    }

    fn with(text: Text<'a>, layout: Layout, options: &ReadOptions) -> Result<Self> {
        let as_text = &ReadOptions { text: vec!["*".into()], ..options.clone() };
        let options_at = |position| if options.text_positions.contains(&position) { as_text } else { options };
        let mut profiles =
            layout.names.iter().zip(0..).map(|(name, at)| Profile::new(name, options_at(at))).collect_vec();
        let mut rows = Rows::open(&text, &layout, options.ragged)?;
        let (mut count, mut empty_rows, mut padded_empty_rows, mut total_line) = (0, 0, false, None);
        let is_in_doubt = layout.has_header && !layout.is_sure && !layout.has_usual_names();
        let mut unseen = layout.first_row.iter().filter(|_| is_in_doubt).collect_vec();
        while let Some((line, row)) = rows.next()? {
            if is_blank(row) && row.len() > 1 {
                empty_rows += 1;
                padded_empty_rows |= !row.as_slice().is_empty();
                continue;
            }
            count += 1;
            total_line =
                ["total", "totals", "sum"].iter().any(|word| row[0].eq_ignore_ascii_case(word)).then_some(line);
            // Files that were joined end to end have their header again.
            if !unseen.is_empty()
                && !row.iter().map(|cell| cell.trim().to_lowercase()).eq(layout.first_row.iter().cloned())
            {
                unseen.retain(|name| !row.iter().any(|cell| cell.eq_ignore_ascii_case(name)));
            }
            for (profile, cell) in profiles.iter_mut().zip(row) {
                profile.observe(cell, line);
            }
        }

        // In a narrow table, or one with gaps in every column, an empty row may well be a row of NULLs.
        let spacers = profiles.len() > 2 && profiles.iter().any(Profile::is_complete);
        let skips_empty_rows = empty_rows > 0 && options.empty_rows.map_or(spacers, |choice| choice == EmptyRows::Skip);
        let trailing_separator = layout.last_is_unnamed && profiles.pop_if(|last| last.is_empty()).is_some();

        let mut remarks = rows.remarks();
        if skips_empty_rows {
            remarks.push(format!("skipped {empty_rows} empty row(s); --empty-rows keep reads them as NULLs"));
        } else if empty_rows > 0 {
            remarks.push(format!("read {empty_rows} empty row(s) as NULLs; --empty-rows skip leaves them out"));
        }
        remarks.extend(
            total_line.map(|line| format!("the last row, line {line}, looks like a total but is read as data")),
        );

        let is_clean = text.is_plain_utf8()
            && layout.skip == 0
            && layout.dialect.quoting == Quoting::Double
            && !(rows.repaired() || skips_empty_rows || padded_empty_rows || trailing_separator);
        let (is_multiline, ragged_rows, names_recur) =
            (rows.multiline, rows.ragged_rows, is_in_doubt && unseen.is_empty());
        drop(rows);
        Ok(Self {
            text,
            layout,
            profiles,
            skips_empty_rows,
            is_multiline,
            is_clean,
            remarks,
            rows: count,
            ragged_rows,
            names_recur,
        })
    }
}
