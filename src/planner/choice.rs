//! The choice between the stock plan, stock operators along a decomposition, and our operator. It reads no data.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};
use futures::future::try_join_all;
use itertools::Itertools;

use super::Rewriter;
use crate::cluster;
use crate::config::{Settings, Strategy};
use crate::decompose::{self, structural};
use crate::exec::{HostExpr, SharpCountExec};
use crate::plan::{CountPlan, Spec};
use crate::query::{Atom, Query, VarSet};
use crate::recognize::{Recognized, is_repeatable};

/// A semi join tries its condition on every match of a key. Up to this many, that costs little.
const FEW_MATCHES: f64 = 8.0;

pub enum Choice {
    /// With the reason.
    Stock(String),
    Relational(String),
    Count,
}

/// The choice, and the operator, whose inputs had to be planned for their statistics whatever the choice.
pub async fn choose(
    rewriter: &Rewriter,
    recognized: &Recognized,
    session: &dyn Session,
) -> Result<(Choice, SharpCountExec)> {
    let settings = Settings::of(session.config_options());
    let inputs = try_join_all(recognized.inputs.iter().map(|input| rewriter.plan_part(input.clone(), session))).await?;
    let exprs = recognized.exprs.iter().map(|(expr, schema)| {
        Ok(HostExpr {
            expr: session.create_physical_expr(expr.clone(), schema)?,
            arguments: Arc::clone(schema.inner()),
        })
    });
    let statistics: Vec<_> = inputs.iter().map(statistics).try_collect()?;
    let repeatable = || recognized.inputs.iter().all(is_repeatable);
    let whole = !cluster::is_coordinator(session.config())
        && matches!(session.runtime_env().memory_pool.memory_limit(), MemoryLimit::Infinite);
    let spec = Spec {
        plan: recognized.plan.clone(),
        options: settings.options(),
        rows: statistics.iter().map(|statistics| statistics.num_rows.get_value().copied()).collect(),
        notes: recognized.notes.clone(),
        shared: cluster::is_coordinator(session.config()) && repeatable(),
        whole,
        merged: whole && recognized.finish.is_aligned,
    };

    let spec = Arc::new(spec);
    let count = SharpCountExec::new(
        Arc::clone(&spec),
        exprs.collect::<Result<_>>()?,
        inputs.clone(),
        Arc::clone(&recognized.schema),
    );
    let tasks = || 0..spec.plan.tasks.len();
    let choice = if !count.is_bounded() {
        Choice::Stock("an input is unbounded".into())
    } else if let Some(width) = tasks().find_map(|task| excess_width(&spec, task, settings.strategy)) {
        Choice::Stock(format!("the narrowest decomposition found has width {width}, above sharpcq.max_width"))
    } else if settings.strategy == Strategy::Relational && repeatable() {
        Choice::Relational("forced by sharpcq.strategy".into())
    } else if settings.strategy != Strategy::Auto {
        Choice::Count
    } else if !recognized.always_gains && is_plain_join(&spec.plan, &inputs, &statistics)? {
        Choice::Stock("by their statistics the joins are on keys, and so multiply no rows".into())
    } else if spec.shared
        && inputs.iter().any(|input| cluster::is_large(input, session.config()))
        && tasks().all(|task| spec.structural(task).root.is_linear())
    {
        Choice::Relational("width 1: every step can be shuffled across the cluster".into())
    } else {
        Choice::Count
    };
    Ok((choice, count))
}

fn statistics(plan: &Arc<dyn ExecutionPlan>) -> Result<Arc<Statistics>> {
    StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new())
}

/// The width of a task, if no plan that the strategy allows can stay within the limit.
fn excess_width(spec: &Spec, task: usize, strategy: Strategy) -> Option<usize> {
    let (graph, limits) = (spec.plan.tasks[task].query.hypergraph(), spec.options.limits);
    if graph.atoms.len() <= limits.max_width {
        return None;
    }
    // Which variables can be promoted shows only in the data. At best it is all of them.
    let may_promote = matches!(strategy, Strategy::Auto | Strategy::Hybrid);
    let graph = graph.promote(if may_promote { graph.existential() } else { VarSet::EMPTY });
    let plan = structural(&graph, &decompose::Statistics::uniform(&graph), limits);
    Some(plan.decomposition.width(&graph)).filter(|&width| width > limits.max_width)
}

/// Whether the join is no larger than its largest table. A hash join streams that table
/// past the others once, whereas we would encode it, and pass over it for each aggregate.
fn is_plain_join(plan: &CountPlan, inputs: &[Arc<dyn ExecutionPlan>], statistics: &[Arc<Statistics>]) -> Result<bool> {
    let rows: Vec<_> = inputs.iter().map(unfiltered_rows).try_collect()?;
    let fan_out = |query: &Query, atom: &Atom, key: VarSet| {
        if query.dependencies.iter().any(|d| d.from.is_subset(key) && d.key_of == Some(atom.table)) {
            return Some(1.0);
        }
        // The table of an atom that the core dropped may be gone.
        let source = plan.tables.get(&atom.table)?.source;
        let values = atom.terms.iter().filter(|term| key.contains(term.var)).map(|term| {
            let column = &statistics[source.0].column_statistics[plan.origin(atom.table, term.column).1.0];
            match column.distinct_count {
                Precision::Exact(values) => Some(values as f64),
                _ => Some(column.max_value.get_value()?.distance(column.min_value.get_value()?)? as f64 + 1.0),
            }
        });
        Some(rows[source]? as f64 / values.product::<Option<f64>>()?)
    };
    let mut queries = plan.tasks.iter().map(|task| &task.written);
    Ok(queries
        .all(|query| is_snowflake(query, |atom, key, limit| fan_out(query, atom, key).is_some_and(|n| n <= limit))))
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
fn is_snowflake(query: &Query, has_at_most: impl Fn(&Atom, VarSet, f64) -> bool) -> bool {
    // A table that is joined to itself is a graph, whatever the range of its ids suggests.
    let joins_itself = |(a, b): (&Atom, &Atom)| a.symbol.relation == b.symbol.relation && a.vars().meets(b.vars());
    // Where rows count, an atom without weight is semi-joined, unless it hangs on another such atom.
    let counted: VarSet = query.atoms.iter().filter(|atom| atom.weighted).map(Atom::vars).collect();
    let is_filter = |atom: &&Atom| {
        let mut others = query.atoms.iter().filter(|other| other.table != atom.table);
        let is_semi = !atom.weighted
            && !counted.is_empty()
            && others.all(|other| (other.vars() & atom.vars()).is_subset(counted));
        let is_tested = query.predicates.iter().any(|predicate| predicate.vars().meets(atom.vars() - counted));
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
