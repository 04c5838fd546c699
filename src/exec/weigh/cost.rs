//! The time that each plan would take from here on, in nanoseconds of one core. The figures are rough, and lean
//! towards the stock plan. The benchmark suite `bound` shows where they mislead.

use std::collections::BTreeSet;
use std::fmt;

use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use sharpcq_core::decompose::linear;
use sharpcq_core::query::{Atom, ColumnId, Condition, Measure, Query, Role, SourceId, VarSet};

use super::evidence::{Contest, Evidence, SourceColumns};
use crate::exec::load::{Loaded, is_hashed, plain_type};
use crate::plan::{Spec, Task};
use crate::usual::{Chain, Hashed, JoinKind, Joined, RowWork};

/// Planning one table of the stock plan, for each row of a batch: with smaller batches, all rows take longer.
const PLANNING: f64 = 50.0;
/// The share of that which counts while neither plan has been made. A count that takes less is never in doubt.
const UNPLANNED: f64 = 0.25;
const BUILD: f64 = 6.0;
const PROBE: f64 = 3.0;
const MATCH: f64 = 3.0;
const TEST: f64 = 2.0;
/// The share of the matches that is taken to pass a condition beyond the keys.
const SELECTIVITY: f64 = 0.2;

/// Holding a value and giving it a code: by subtraction, by its rank in a bitset, and through a hash table.
const ENCODE: [f64; 3] = [2.0, 5.0, 25.0];
/// A row of an atom: in a single pass, in a join that ends in two variables, and for each variable of a wider one.
const PASS: [f64; 3] = [1.5, 7.0, 20.0];
/// A combination of values that DataFusion is handed, for a condition or an aggregate.
const LIST: f64 = 40.0;

/// A count keeps its threads less busy than a hash join does, so it must be this much cheaper to be as fast.
const MARGIN: f64 = 1.3;

/// The stock plan is expected to be faster.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    /// The rows of its largest join.
    pub joined: f64,
    /// Those of its largest table.
    pub read: f64,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let times = self.joined / self.read;
        write!(f, "the joins give about {times:.1} rows for each of the largest table, so there is little to save")
    }
}

/// `None` if the count should go on. `loaded` has an entry for each source, or none at all.
///
/// No verdict rests on the statistics of both sides of a join, if one of them will be loaded before the last source.
pub fn weigh(spec: &Spec, contest: &Contest, loaded: &[Option<Loaded>]) -> Option<Loss> {
    let is_to_come = |source: SourceId| loaded.get(source.0).is_some_and(Option::is_none);
    let will_know_more = (0..loaded.len()).map(SourceId).any(|source| is_to_come(source) && Some(source) != spec.last);
    if will_know_more && contest.usual.keys().any(|key| key.iter().all(|&(source, _)| is_to_come(source))) {
        return None;
    }
    compare(spec, contest, loaded, PLANNING)
}

/// The same before the count is planned, by the statistics and by `samples` of some sources.
pub fn foresee(spec: &Spec, contest: &Contest, samples: &[Option<Loaded>]) -> Option<Loss> {
    compare(spec, contest, samples, UNPLANNED * PLANNING)
}

fn compare(spec: &Spec, contest: &Contest, loaded: &[Option<Loaded>], planning: f64) -> Option<Loss> {
    let _span = tracing::debug_span!("weigh").entered();
    let (evidence, usual) = (&Evidence::new(contest, loaded), &contest.usual);
    let tables = || usual.branches.iter().flat_map(|chain| &chain.tables);
    let of_task = |task| passes(spec, task, evidence) + cycles(spec, task, evidence) + listing(spec, task, evidence);
    let count = MARGIN * (encoding(spec, evidence) + (0..spec.plan.tasks.len()).map(of_task).sum::<f64>());

    let mut stock = planning * (contest.batch_size * tables().count()) as f64;
    let mut verdict = Loss { joined: 0.0, read: tables().map(|table| evidence.rows(table.source)).fold(1.0, f64::max) };
    for chain in &usual.branches {
        let mut rows = evidence.rows(chain.tables.first()?.source);
        for table in &chain.tables[1..] {
            let own = evidence.rows(table.source);
            let hashing: f64 = table.keys.iter().map(|key| key_hashing(evidence, table.source, key.own)).sum();
            stock += rows.min(own) * (BUILD + hashing) + rows.max(own) * (PROBE + hashing);
            // Nothing is sampled that cannot change the verdict.
            if stock >= count {
                return None;
            }
            let fan_outs =
                edges(chain, table).map(|(theirs, own)| evidence.matches(&theirs, &own) / evidence.rows(theirs.0));
            let matches = rows * fan_outs.fold(own, f64::min);
            stock += matches * (MATCH + if chain.is_filtered { TEST } else { 0.0 });
            verdict.joined = verdict.joined.max(matches);
            rows = match table.kind {
                JoinKind::Inner => matches,
                JoinKind::Outer => matches.max(rows),
                JoinKind::Test => rows,
            };
        }
        stock +=
            rows * if chain.is_filtered { SELECTIVITY } else { 1.0 } * usual.work.iter().map(row_cost).sum::<f64>();
    }
    tracing::debug!(count, stock, "nanoseconds");
    (stock < count).then_some(verdict)
}

/// The keys of `table` to each earlier one: the columns of that, and its own.
fn edges<'a>(chain: &'a Chain, table: &'a Joined) -> impl Iterator<Item = (SourceColumns, SourceColumns)> {
    table.keys.iter().map(|key| key.table).unique().map(|earlier| {
        let (theirs, own) =
            table.keys.iter().filter(|key| key.table == earlier).map(|key| (key.theirs, key.own)).unzip();
        ((chain.tables[earlier].source, theirs), (table.source, own))
    })
}

/// DataFusion, too, looks up a key of a narrow range in an array.
fn key_hashing(evidence: &Evidence, source: SourceId, column: ColumnId) -> f64 {
    match encoding_of(evidence, source, column) {
        0 => 0.0,
        _ => 4.0,
    }
}

fn row_cost(work: &RowWork) -> f64 {
    match work {
        RowWork::Accumulate => 1.5,
        RowWork::Pick => 10.0,
        RowWork::Hash(Hashed::Fixed) => 8.0,
        RowWork::Hash(Hashed::Text) => 16.0,
        RowWork::Hash(Hashed::Nested) => 60.0,
        RowWork::HashInGroup(Hashed::Fixed) => 16.0,
        RowWork::HashInGroup(Hashed::Text) => 80.0,
        RowWork::HashInGroup(Hashed::Nested) => 500.0,
    }
}

fn encoding(spec: &Spec, evidence: &Evidence) -> f64 {
    let valued = spec.plan.tasks.iter().map(|task| &task.query).flat_map(|query| {
        let terms = query.atoms.iter().flat_map(|atom| atom.terms.iter().map(|term| (atom.table, term)));
        terms
            .filter(|(_, term)| query.valued().contains(term.var))
            .map(|(table, term)| spec.plan.origin(table, term.column))
    });
    let cost = |(source, column)| evidence.rows(source) * ENCODE[encoding_of(evidence, source, column)];
    valued.collect::<BTreeSet<_>>().into_iter().map(cost).sum()
}

/// A position in [`ENCODE`].
fn encoding_of(evidence: &Evidence, source: SourceId, column: ColumnId) -> usize {
    let data_type = plain_type(evidence.data_type(source, column));
    if is_hashed(data_type) {
        return 2;
    }
    if matches!(data_type, DataType::Boolean | DataType::Date32) || data_type.primitive_width() < Some(4) {
        return 0;
    }
    // A key shares its codes with those that it is joined to, and loses the rows outside their range.
    let keys = evidence.contest.usual.keys();
    let domain =
        keys.filter(|key| key.contains(&(source, column))).flatten().chain([(source, column)]).unique().collect_vec();
    let span =
        domain.iter().filter_map(|&(source, column)| evidence.span(source, column)).fold(f64::INFINITY, f64::min);
    let rows: f64 = domain.iter().map(|&(source, _)| evidence.rows(source)).sum();
    usize::from(span > 4.0 * rows) + usize::from(span > 128.0 * rows)
}

fn passes(spec: &Spec, task: usize, evidence: &Evidence) -> f64 {
    let query = &spec.plan.tasks[task].query;
    let (graph, counts_rows) = (query.hypergraph(), query.atoms.iter().any(|atom| atom.weighted));
    let kept = if counts_rows || query.measure != Measure::Count { graph.group } else { graph.free() };
    let has_composite_key = || graph.atoms.iter().tuple_combinations().any(|(&a, &b)| (a & b).len() > 1);
    let each = match kept.len() {
        0 | 1 if query.predicates.is_empty() && linear(&graph, &spec.statistics(task, &graph)).is_some() => PASS[0],
        0 | 1 => PASS[1],
        2 if !counts_rows && graph.group.len() < 2 && !has_composite_key() => PASS[1],
        wide => PASS[2] * wide as f64,
    };
    let each = each
        + if query.measure == Measure::Count { 0.0 } else { PASS[0] }
        + if query.has_inequalities() { PASS[2] } else { 0.0 };
    let is_skipped = !spec.plan.tasks[task].stand_ins.is_empty();
    let rows = query.atoms.iter().map(|atom| {
        let table = &spec.plan.tables[&atom.table];
        evidence.rows(table.source) * (each + if table.padding.is_some() { PASS[0] } else { 0.0 })
    });
    if is_skipped { 0.0 } else { rows.sum() }
}

/// What a cyclic task spends beyond its passes. Its bags index the largest table, and bind each row in each of the others.
fn cycles(spec: &Spec, task: usize, evidence: &Evidence) -> f64 {
    let task @ Task { query, stand_ins, .. } = &spec.plan.tasks[task];
    if !stand_ins.is_empty() || !task.is_cyclic() {
        return 0.0;
    }
    let rows = query.atoms.iter().map(|atom| evidence.rows(spec.plan.tables[&atom.table].source));
    PASS[2] * query.atoms.len() as f64 * rows.fold(0.0, f64::max)
}

/// What the count spends on the combinations of values that it cannot avoid listing.
fn listing(spec: &Spec, task: usize, evidence: &Evidence) -> f64 {
    let (query, usual): (&Query, _) = (&spec.plan.tasks[task].query, &evidence.contest.usual);
    let tested =
        query.predicates.iter().filter(|own| matches!(own.condition, Condition::Batch(..))).map(|own| own.vars());
    let listed: VarSet = tested.chain(usual.lists_values.then(|| query.with_role(Role::Group))).collect();
    if listed.is_empty() {
        return 0.0;
    }
    let columns = |atom: &Atom| {
        let columns = atom.terms.iter().map(|term| spec.plan.origin(atom.table, term.column).1);
        (spec.plan.tables[&atom.table].source, columns.collect_vec())
    };
    if let Some(atom) = query.atoms.iter().find(|atom| listed.is_subset(atom.vars())) {
        return LIST * evidence.rows(columns(atom).0) / evidence.repeats(&columns(atom));
    }
    let edges = usual.branches.iter().flat_map(|chain| chain.tables.iter().flat_map(|table| edges(chain, table)));
    let matches = edges.map(|(theirs, own)| evidence.matches(&theirs, &own)).fold(0.0, f64::max);
    let holders = query.atoms.iter().filter(|atom| atom.vars().meets(listed));
    LIST * holders.fold(matches, |combinations, atom| combinations / evidence.repeats(&columns(atom)))
}
