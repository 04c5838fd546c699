//! What is known of the inputs: measured where they are loaded, and otherwise by their statistics.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Statistics;
use sharpcq_core::query::{ColumnId, SourceId};

use super::sample::Sample;
use crate::exec::host::HostExpr;
use crate::exec::load::{Integers, Loaded};
use crate::usual::{SourceColumns, Usual};

/// The range of a column over its rows, if it numbers them.
const SERIAL: Range<f64> = 1.0..1.1;
/// Serial ids, some of them unused or filtered out, have a range of up to this many times their number.
const SERIAL_RANGE: f64 = 25.0;

/// The stock plan that a count is up against, and what was known of each source when it was planned.
#[derive(Debug)]
pub struct Contest {
    pub usual: Usual,
    pub exprs: Vec<HostExpr>,
    pub schemas: Vec<SchemaRef>,
    pub statistics: Vec<Arc<Statistics>>,
    /// The same below the projection that numbers the columns.
    pub unprojected: Vec<Arc<Statistics>>,
    pub rows: Vec<Option<usize>>,
    /// The same before its filter, if it has one.
    pub unfiltered: Vec<Option<usize>>,
    pub batch_size: usize,
    /// Whether the count is weighed again while it loads.
    pub is_reviewed: bool,
}

/// What is assumed of a source that is neither loaded nor glimpsed, by the work that this gives the stock plan
/// beyond that of the count.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Guess {
    Least,
    /// All rows pass, into one group with many values.
    Usual,
    /// The most, if the keys that pass a filter have no more matches than the others.
    Fair,
    Most,
}

pub struct Evidence<'a> {
    pub contest: &'a Contest,
    loaded: &'a [Option<Loaded>],
    /// Whether those only stand for sources that are yet to be read.
    are_samples: bool,
    /// The first rows of some sources that are not loaded.
    glimpses: &'a [Option<Arc<Loaded>>],
    samples: RefCell<BTreeMap<SourceColumns, Option<Rc<Sample>>>>,
}

impl<'a> Evidence<'a> {
    pub fn new(contest: &'a Contest, loaded: &'a [Option<Loaded>], glimpses: &'a [Option<Arc<Loaded>>]) -> Self {
        Self { contest, loaded, are_samples: false, glimpses, samples: RefCell::default() }
    }

    pub fn of_samples(contest: &'a Contest, samples: &'a [Option<Loaded>]) -> Self {
        Self { are_samples: true, ..Self::new(contest, samples, &[]) }
    }

    pub fn is_read(&self, source: SourceId) -> bool {
        !self.are_samples && self.loaded(source).is_some()
    }

    pub fn loaded(&self, source: SourceId) -> Option<&Loaded> {
        self.loaded.get(source.0)?.as_ref()
    }

    /// A source of unknown size is taken to be far larger than the others.
    pub fn rows(&self, source: SourceId) -> f64 {
        let others = || 10 * self.loaded.iter().flatten().map(|part| part.rows).max().unwrap_or(100_000);
        self.loaded(source).map(|part| part.rows).or(self.contest.rows[source]).unwrap_or_else(others).max(1) as f64
    }

    /// The share of its rows that the filter of a source lets pass. Statistics only guess at it.
    pub fn selectivity(&self, source: SourceId) -> Option<f64> {
        let Some(all) = self.contest.unfiltered[source] else { return Some(1.0) };
        self.loaded(source).map(|_| (self.rows(source) / all as f64).min(1.0))
    }

    /// Whether a column numbers the rows of its source, or those of its table.
    pub fn is_serial(&self, source: SourceId, column: ColumnId) -> bool {
        let mut sizes = self.contest.unfiltered[source].map(|all| all as f64).into_iter().chain([self.rows(source)]);
        self.span(source, column).is_some_and(|span| sizes.any(|rows| SERIAL.contains(&(span / rows))))
    }

    pub fn data_type(&self, source: SourceId, column: ColumnId) -> &DataType {
        self.contest.schemas[source].field(column.0).data_type()
    }

    /// The number of integers from the least value of a column to the greatest.
    pub fn span(&self, source: SourceId, column: ColumnId) -> Option<f64> {
        if let Some(part) = self.loaded(source) {
            return Some(part.columns[column.0].range.map_or(0.0, |(first, last)| last.abs_diff(first) as f64) + 1.0);
        }
        let own = self.contest.statistics[source].column_statistics.get(column.0)?;
        Some(own.max_value.get_value()?.distance(own.min_value.get_value()?)? as f64 + 1.0)
    }

    fn seen(&self, source: SourceId) -> Option<&Loaded> {
        self.loaded(source).or_else(|| self.glimpses.get(source.0)?.as_deref())
    }

    /// The share of the values of a column that are not NULL.
    pub fn present(&self, source: SourceId, column: ColumnId) -> Option<f64> {
        if let Some(own) = self.seen(source).map(|part| &part.columns[column.0]) {
            let nulls: usize = own.arrays.iter().map(|array| array.logical_null_count()).sum();
            return Some(1.0 - nulls as f64 / own.len().max(1) as f64);
        }
        let nulls = self.contest.statistics[source].column_statistics.get(column.0).map(|own| own.null_count);
        let is_nullable = self.contest.schemas[source].field(column.0).is_nullable();
        (!is_nullable || nulls.is_some_and(|own| own.get_value() == Some(&0))).then_some(1.0)
    }

    fn sample(&self, columns: &SourceColumns) -> Option<Rc<Sample>> {
        self.loaded(columns.0).and_then(|_| self.sample_or_glimpse(columns))
    }

    fn sample_or_glimpse(&self, columns @ (source, _): &SourceColumns) -> Option<Rc<Sample>> {
        let mut samples = self.samples.borrow_mut();
        let (part, seed) = (self.seen(*source)?, samples.len());
        samples.entry(columns.clone()).or_insert_with(|| Sample::new(part, &columns.1, seed).ok().map(Rc::new)).clone()
    }

    /// The rows that have the values of a row, on average over the rows.
    pub fn repeats(&self, columns: &SourceColumns) -> f64 {
        self.sample(columns).map_or(1.0, |sample| sample.repeats())
    }

    /// The different values of some columns.
    pub fn values(&self, columns: &SourceColumns) -> Option<f64> {
        Some(self.sample_or_glimpse(columns)?.values())
    }

    /// The values of the whole source over those of its glimpse. New ones keep coming if it is sorted by one of `columns`.
    pub fn renewals(&self, (source, columns): &SourceColumns) -> f64 {
        let Some(glimpse) = self.seen(*source).filter(|_| self.loaded(*source).is_none()) else { return 1.0 };
        let is_in_order = |array| Integers::new(array).is_ok_and(|own| own.are_in_order());
        let mut columns = columns.iter().map(|column| &glimpse.columns[column.0]);
        let sorted = columns.find(|own| own.range.is_some() && own.arrays.iter().all(is_in_order));
        sorted.map_or(1.0, |own| glimpse.rows as f64 / own.len() as f64)
    }

    /// As many as there can be.
    pub fn most_values(&self, (source, columns): &SourceColumns) -> f64 {
        let spans = columns.iter().map(|&column| self.span(*source, column).unwrap_or(f64::INFINITY));
        self.rows(*source).min(spans.product())
    }

    /// The share of `rows` that have a match in `partner`.
    pub fn matched(&self, rows: &SourceColumns, partner: &SourceColumns) -> Option<f64> {
        let (own, theirs) = (self.sample_or_glimpse(rows)?, self.sample(partner)?);
        let share = own.matches(&theirs) / (theirs.repeats() * self.rows(rows.0));
        Some(if rows == partner { 1.0 } else { share.min(1.0) })
    }

    /// The size of the join on these columns. Each row of a source that is not loaded is taken to have a match.
    pub fn matches(&self, left: &SourceColumns, right: &SourceColumns, guess: Guess) -> f64 {
        let rows = (self.rows(left.0), self.rows(right.0));
        match (self.sample(left), self.sample(right)) {
            (Some(a), Some(b)) if left != right => a.matches(&b),
            (Some(a), _) => a.repeats() * rows.1,
            (_, Some(b)) => b.repeats() * rows.0,
            (None, None) if guess == Guess::Least => {
                rows.0 * rows.1 / self.most_values(left).max(self.most_values(right))
            }
            (None, None) => {
                // A wide range can hide any number of duplicates.
                let values = |(source, columns): &SourceColumns| {
                    let values = columns.iter().map(|&column| self.span(*source, column)).product::<Option<f64>>()?;
                    (values <= SERIAL_RANGE * self.rows(*source)).then_some(values)
                };
                let even = rows.0 * rows.1 / values(left).into_iter().chain(values(right)).fold(1.0, f64::max);
                // A filter may let all ids pass.
                let all = |(source, columns): &SourceColumns, others: f64| {
                    columns.iter().any(|&column| self.is_serial(*source, column)).then_some(others)
                };
                let most = all(left, rows.1).into_iter().chain(all(right, rows.0)).reduce(f64::min);
                most.filter(|_| guess >= Guess::Fair).map_or(even, |most| most.max(even))
            }
        }
    }
}
