//! Joins on keys, which are no larger than their largest table. A hash join streams that table past the others once,
//! whereas we hold it, encode it, and pass over it for each aggregate. That wins only for the simplest counts.

use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};
use itertools::Itertools;
use sharpcq_core::query::{Atom, Measure, Query, VarSet};

use crate::exec::is_hashed;
use crate::plan::CountPlan;
use crate::recognize::{Gain, Recognized};

/// A semi join tries its condition on every match of a key. Up to this many, that costs little.
const FEW_MATCHES: f64 = 8.0;
/// Serial ids, some of them unused, have a range of up to this many times their number.
const SERIAL_RANGE: f64 = 5.0;

pub fn statistics(plan: &Arc<dyn ExecutionPlan>) -> Result<Arc<Statistics>> {
    StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new())
}

/// Whether, by the statistics of its inputs, the aggregate is faster over hash joins.
pub fn favour_stock(
    recognized: &Recognized,
    inputs: &[Arc<dyn ExecutionPlan>],
    statistics: &[Arc<Statistics>],
) -> Result<bool> {
    let (plan, rows): (_, Vec<_>) = (&recognized.plan, inputs.iter().map(unfiltered_rows).try_collect()?);
    let largest = inputs.iter().zip(&rows).max_by_key(|(_, rows)| **rows).map(|(input, _)| input.schema());
    let streams_text = largest.is_some_and(|schema| schema.fields().iter().any(|field| is_hashed(field.data_type())));
    // A wide range can hide any number of duplicates. With a distinct count much may be at stake, so it takes more proof.
    let least_fan_out = match recognized.gain {
        Gain::Nothing if plan.has_inequalities() => 1.0 / SERIAL_RANGE,
        Gain::Nothing => 0.0,
        Gain::Hashing if streams_text || !plan.tasks.iter().all(|task| is_simple(&task.query)) => 1.0 / SERIAL_RANGE,
        Gain::Hashing | Gain::Join | Gain::Memory => return Ok(false),
    };
    Ok(plan.tasks.iter().map(|task| &task.written).all(|query| {
        is_snowflake(plan, query, |atom, key, limit| {
            let is_declared = query.dependencies.iter().any(|d| d.from.is_subset(key) && d.key_of == Some(atom.table));
            is_declared
                || fan_out(plan, &rows, statistics, atom, key).is_some_and(|n| (least_fan_out..=limit).contains(&n))
        })
    }))
}

/// Whether the query is a count of rows by one variable, or of the values of two, with no predicate to test.
fn is_simple(query: &Query) -> bool {
    let (graph, counts_rows) = (query.hypergraph(), query.atoms.iter().any(|atom| atom.weighted));
    let is_narrow = if counts_rows { graph.group.len() <= 1 } else { graph.free().len() <= 2 };
    query.measure == Measure::Count && query.predicates.is_empty() && is_narrow
}

/// The rows of `atom` for each value that `key` can have.
fn fan_out(
    plan: &CountPlan,
    rows: &[Option<usize>],
    statistics: &[Arc<Statistics>],
    atom: &Atom,
    key: VarSet,
) -> Option<f64> {
    // The table of an atom that the core dropped may be gone.
    let source = plan.tables.get(&atom.table)?.source;
    let values = atom.terms.iter().filter(|term| key.contains(term.var)).map(|term| {
        let column = &statistics[source.0].column_statistics[plan.origin(atom.table, term.column).1.0];
        match column.distinct_count {
            Precision::Exact(values) => Some(values as f64),
            _ => Some(column.max_value.get_value()?.distance(column.min_value.get_value()?)? as f64 + 1.0),
        }
    });
    Some(rows[source.0]? as f64 / values.product::<Option<f64>>()?)
}

/// The rows of an input before its filters: a filter leaves as many duplicates in each key as it likes.
fn unfiltered_rows(mut plan: &Arc<dyn ExecutionPlan>) -> Result<Option<usize>> {
    while plan.is::<FilterExec>() || plan.is::<ProjectionExec>() {
        plan = plan.children()[0];
    }
    Ok(statistics(plan)?.num_rows.get_value().copied())
}

/// Whether from some atom all others are reached through their keys, given whether an atom appears to have at most so
/// many rows for each value of some variables.
fn is_snowflake(plan: &CountPlan, query: &Query, has_at_most: impl Fn(&Atom, VarSet, f64) -> bool) -> bool {
    // A table that is joined to itself is a graph, whatever the range of its ids suggests.
    let joins_itself = |(a, b): (&Atom, &Atom)| a.symbol.relation == b.symbol.relation && a.vars().meets(b.vars());
    // Where rows count, an atom without weight is semi-joined, unless it hangs on another such atom.
    let counted: VarSet = query.atoms.iter().filter(|atom| atom.weighted).map(Atom::vars).collect();
    let is_filter = |atom: &&Atom| {
        let mut others = query.atoms.iter().filter(|other| other.table != atom.table);
        let is_semi = !atom.weighted
            && !counted.is_empty()
            && others.all(|other| (other.vars() & atom.vars()).is_subset(counted));
        let is_tested = query.predicates.iter().any(|predicate| predicate.vars().meets(atom.vars() - counted))
            || plan.flags().any(|(_, table)| table == atom.table);
        is_semi && (!is_tested || has_at_most(atom, atom.vars() & counted, FEW_MATCHES))
    };
    let atoms = query.atoms.iter().filter(|atom| !is_filter(atom));
    let reaches_all = |root: &Atom| {
        let (mut bound, mut open) = (root.vars(), atoms.clone().filter(|atom| atom.table != root.table).collect_vec());
        while let Some(next) = open.iter().position(|atom| has_at_most(atom, atom.vars() & bound, 1.0)) {
            bound |= open.swap_remove(next).vars();
        }
        open.is_empty()
    };
    !atoms.clone().tuple_combinations().any(joins_itself) && atoms.clone().any(reaches_all)
}
