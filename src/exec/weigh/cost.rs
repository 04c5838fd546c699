//! The time that each plan would take from here on, in nanoseconds of one core. The figures are rough, and lean
//! towards the stock plan. The benchmark suite `bound` shows where they mislead.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use sharpcq_core::decompose::linear;
use sharpcq_core::query::{Atom, ColumnId, Condition, Measure, Query, Role, SourceId, VarSet};

use super::evidence::{Contest, Evidence, Guess};
use super::intake::Intake;
use crate::exec::domains::Domains;
use crate::exec::load::{Loaded, is_hashed, large_rows, plain_type};
use crate::plan::{Spec, Task};
use crate::usual::{Hashed, JoinKind, Joined, RowWork};

/// Planning one table of the stock plan, for each row of a batch: with smaller batches, all rows take longer.
const PLANNING: f64 = 50.0;
/// The share of that which counts while neither plan has been made. A count that takes less is never in doubt.
const UNPLANNED: f64 = 0.25;
/// The search for the decomposition of a cyclic task, in the same measure.
const SEARCH: f64 = 50.0;
/// A glimpse, in the same measure. It decodes whole pages and dictionaries.
const GLIMPSE: f64 = 500.0;
/// The batches that one page can hold. A glimpse of no more than these can take as long as their scan.
const PAGE: f64 = 16.0;
/// How many times over such a glimpse must be able to repay itself.
const ODDS: f64 = 4.0;
const BUILD: f64 = 6.0;
const PROBE: f64 = 3.0;
const MATCH: f64 = 3.0;
/// Following a link to one more match, in a hash table that outgrows the cache.
const LINK: f64 = 12.0;
const TEST: f64 = 2.0;
/// The share of the matches that is taken to pass a condition beyond the keys.
const SELECTIVITY: f64 = 0.2;
/// Passing over a row that gives a set no value.
const SKIP: f64 = 5.0;
/// Handing the set of one group its rows of one batch.
const VISIT: f64 = 500.0;
/// Making and merging a set of text, which starts with room for hundreds of values.
const TEXT_SET: f64 = 5000.0;
/// Hash tables with this many entries in all outgrow the cache.
const CACHED: f64 = 65_536.0;
/// The share of its time that a row takes in the smallest sets.
const HIT: f64 = 0.25;

/// Holding a value and giving it a code: by subtraction, by its rank in a bitset, and through a hash table.
const ENCODE: [f64; 3] = [2.0, 5.0, 25.0];
/// Each different value of a hash table, if codes must ascend with the values: it is entered, sorted and moved.
const ORDER: f64 = 120.0;
/// Looking up a value in a part of such a table that is not in the cache.
const MISS: f64 = 100.0;
/// The share of both that scattered integers take, such as the bits of floats.
const OF_INTEGERS: f64 = 0.4;
/// A row of an atom: in a single pass, in a join that ends in two variables, and for each variable of a wider one.
const PASS: [f64; 3] = [1.5, 7.0, 20.0];
/// A combination of values that DataFusion is handed, for a condition or an aggregate.
const LIST: f64 = 40.0;

/// A count keeps its threads less busy than a hash join does, so it must be this much cheaper to be as fast.
const MARGIN: f64 = 1.3;
/// How many times over a rough sample is taken to misjudge a plan, at worst.
const DOUBT: f64 = 4.0;

/// The stock plan is expected to be faster.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    /// The rows of its largest join, if it has one.
    pub joined: Option<f64>,
    /// Those of its largest table.
    pub read: f64,
    /// Whether a rough sample is enough to tell.
    pub is_clear: bool,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(times) = self.joined.map(|joined| joined / self.read) else {
            return write!(f, "the aggregate is cheap and there is no join, so there is little to save");
        };
        write!(f, "the joins give about {times:.1} rows for each of the largest table, so there is little to save")
    }
}

pub enum Verdict {
    Count,
    Stock(Loss),
    /// It hangs on what is in the sources that are not loaded.
    Open,
}

/// `loaded` has an entry for each source.
///
/// No verdict rests on the statistics of both sides of a join, if one of them will be loaded before the last source.
pub fn weigh(spec: &Spec, contest: &Contest, loaded: &[Option<Loaded>]) -> Verdict {
    let is_to_come = |source: SourceId| loaded[source.0].is_none();
    let will_know_more = (0..loaded.len()).map(SourceId).any(|source| is_to_come(source) && Some(source) != spec.last);
    if will_know_more && contest.usual.keys().any(|key| key.iter().all(|&(source, _)| is_to_come(source))) {
        return Verdict::Count;
    }
    judge(spec, &Evidence::new(contest, loaded, &[]))
}

fn judge(spec: &Spec, evidence: &Evidence) -> Verdict {
    let contest = evidence.contest;
    let loss = |guess, spared| compare(spec, evidence, guess, planning(contest) - spared);
    if let Some(loss) = loss(Guess::Most, 0.0) {
        return Verdict::Stock(loss);
    }
    let to_come = (0..contest.rows.len()).map(SourceId).filter(|&source| evidence.loaded(source).is_none());
    match to_come.map(|source| evidence.rows(source)).reduce(f64::max) {
        Some(rows) if loss(Guess::Least, 0.0).is_some() => {
            let stake = stake(contest, rows);
            let is_long_shot =
                || is_one_page(contest, rows) || loss(Guess::Most, stake / chance(spec, evidence)).is_some();
            loss(Guess::Fair, stake).filter(|_| is_long_shot()).map_or(Verdict::Open, Verdict::Stock)
        }
        _ => Verdict::Count,
    }
}

/// The chance that the few keys which pass a filter have all the matches. By Markov's inequality it is at most their share.
fn chance(spec: &Spec, evidence: &Evidence) -> f64 {
    let share = |chain| Intake { spec, evidence, chain, guess: Guess::Fair }.matched();
    evidence.contest.usual.branches.iter().map(share).fold(f64::EPSILON, f64::max)
}

/// What a glimpse of a source with so many `rows` must be able to gain.
fn stake(contest: &Contest, rows: f64) -> f64 {
    GLIMPSE * contest.batch_size as f64 * if is_one_page(contest, rows) { ODDS } else { 1.0 }
}

fn is_one_page(contest: &Contest, rows: f64) -> bool {
    rows <= PAGE * contest.batch_size as f64
}

/// Whether the count would lose if keys repeated no more often than their ranges say they must.
pub fn may_lose(spec: &Spec, contest: &Contest) -> bool {
    compare(spec, &Evidence::new(contest, &[], &[]), Guess::Least, planning(contest)).is_some()
}

/// The source on which a verdict is likely to hang: the last one, if it may give the stock plan costly sets, or if
/// statistics leave the verdict open and already tell what loading the others will.
pub fn in_doubt(spec: &Spec, contest: &Contest) -> Option<SourceId> {
    let (last, evidence) = (spec.last?, Evidence::new(contest, &[], &[]));
    let per_row: f64 = contest.usual.sets().map(|values| row_cost(&RowWork::HashInGroup(values))).sum();
    let has_costly_sets = per_row * evidence.rows(last) > stake(contest, evidence.rows(last));
    let is_whole = |table: &Joined| table.source == last || contest.unfiltered[table.source].is_none();
    let is_foretold = || contest.usual.tables().all(is_whole) && should_guess(contest);
    (has_costly_sets || (is_foretold() && matches!(judge(spec, &evidence), Verdict::Open))).then_some(last)
}

/// Whether statistics should decide which plan starts: each join is on ids that fill their range. Of any other keys,
/// statistics can hide how often they repeat.
pub fn should_guess(contest: &Contest) -> bool {
    let evidence = Evidence::new(contest, &[], &[]);
    contest.usual.keys().all(|key| key.into_iter().any(|(source, column)| evidence.is_serial(source, column)))
}

/// Settles an open verdict. `None` if the count should go on.
pub fn with_glimpses(
    spec: &Spec,
    contest: &Contest,
    loaded: &[Option<Loaded>],
    glimpses: &[Option<Arc<Loaded>>],
) -> Option<Loss> {
    compare(spec, &Evidence::new(contest, loaded, glimpses), Guess::Usual, planning(contest))
}

/// The loss that is expected before any row is seen.
pub fn by_statistics(spec: &Spec, contest: &Contest) -> Option<Loss> {
    compare(spec, &Evidence::new(contest, &[], &[]), early_guess(contest), planning(contest))
}

/// The same by `samples` of some sources, before the count is planned.
pub fn foresee(spec: &Spec, contest: &Contest, samples: &[Option<Loaded>]) -> Option<Loss> {
    compare(spec, &Evidence::of_samples(contest, samples), early_guess(contest), UNPLANNED * planning(contest))
}

/// The same if the last source cannot be sampled, and there is too little at stake for a glimpse of it.
pub fn foresee_unseen(spec: &Spec, contest: &Contest, samples: &[Option<Loaded>]) -> Option<Loss> {
    if let Verdict::Stock(loss) = judge(spec, &Evidence::of_samples(contest, samples)) { Some(loss) } else { None }
}

/// What is in doubt is left to the review, if there will be one.
fn early_guess(contest: &Contest) -> Guess {
    if contest.is_reviewed { Guess::Most } else { Guess::Usual }
}

fn planning(contest: &Contest) -> f64 {
    PLANNING * (contest.batch_size * contest.usual.tables().count()) as f64
}

/// What the count spends on the computed columns of the sources that are `wanted`.
fn computing(evidence: &Evidence, wanted: impl Fn(SourceId) -> bool) -> f64 {
    let sources = (0..evidence.contest.rows.len()).map(SourceId).filter(|&source| wanted(source));
    sources.map(|source| evidence.rows(source) * evidence.contest.usual.effort(source)).sum()
}

/// `head_start` is what the count may take beyond the work of the stock plan.
fn compare(spec: &Spec, evidence: &Evidence, guess: Guess, head_start: f64) -> Option<Loss> {
    let _span = tracing::debug_span!("weigh").entered();
    let usual = &evidence.contest.usual;
    let of_task =
        |task| passes(spec, task, evidence) + cycles(spec, task, evidence) + listing(spec, task, evidence, guess);
    let of_tasks: f64 = (0..spec.plan.tasks.len()).map(of_task).sum();
    let count = MARGIN * (encoding(spec, evidence) + ordering(spec, evidence, guess) + of_tasks);
    let count = count + computing(evidence, |source| !evidence.is_read(source));

    // To give up is to waste what has been computed, so the stock plan is no longer the safe choice.
    let mut stock = head_start + computing(evidence, |source| evidence.is_read(source));
    let mut joined: Option<f64> = None;
    for chain in &usual.branches {
        let intake = Intake { spec, evidence, chain, guess };
        // The rows if each has a match in a source that is not loaded, and the share of them that is expected.
        let (mut rows, mut share) = (evidence.rows(chain.tables.first()?.source), 1.0);
        for table in &chain.tables[1..] {
            let own = evidence.rows(table.source);
            let hashing: f64 = table.keys.iter().map(|key| key_hashing(evidence, table.source, key.own)).sum();
            let (built, probed) = (own.min(share * rows), own.max(share * rows));
            stock += built * (BUILD + hashing) + probed * (PROBE + hashing);
            // Nothing is sampled that cannot change the verdict.
            if stock >= count {
                return None;
            }
            let fan_outs = chain
                .edges(table)
                .map(|(theirs, own)| evidence.matches(&theirs, &own, guess) / evidence.rows(theirs.0));
            let matches = rows * fan_outs.fold(own, f64::min);
            share *= intake.handed_on(table);
            stock += share * matches * (MATCH + if chain.is_filtered { TEST } else { 0.0 });
            if built > CACHED && matches!(table.kind, JoinKind::Inner | JoinKind::Outer) {
                stock += (share * matches - probed).max(0.0) * LINK;
            }
            joined = Some(joined.map_or(matches, |most| most.max(matches)));
            rows = match table.kind {
                JoinKind::Inner => matches,
                JoinKind::Outer => matches.max(rows),
                JoinKind::Semi | JoinKind::Mark => rows,
            };
        }
        if stock >= count {
            return None;
        }
        rows *= if chain.is_filtered { SELECTIVITY } else { 1.0 };
        stock += aggregation(&intake, rows);
    }
    tracing::debug!(count, stock, "nanoseconds");
    let read = usual.tables().map(|table| evidence.rows(table.source)).fold(1.0, f64::max);
    (stock < count).then_some(Loss { joined, read, is_clear: DOUBT * stock < count })
}

/// DataFusion, too, looks up a key of a narrow range in an array.
fn key_hashing(evidence: &Evidence, source: SourceId, column: ColumnId) -> f64 {
    match encoding_of(evidence, source, column) {
        0 => 0.0,
        _ => 4.0,
    }
}

/// What the stock plan spends on the `joined` rows.
fn aggregation(intake: &Intake, joined: f64) -> f64 {
    let Contest { usual, batch_size, .. } = intake.evidence.contest;
    let (matched, passing) = (joined * intake.matched(), intake.passing());
    let rows = matched * passing;
    let counted = |values| matched * intake.counted(values).unwrap_or(passing);
    let of_rows = usual.work.iter().map(|work| match *work {
        RowWork::HashInGroup(values) => rows * SKIP + counted(values) * (row_cost(work) - SKIP),
        _ => rows * row_cost(work),
    });
    let of_rows = of_rows.sum::<f64>() + matched * intake.computing();
    // Where values are listed, the groups of the count are not those of the statement.
    if usual.lists_values || usual.sets().next().is_none() {
        return of_rows;
    }
    let (groups, texts) = (intake.groups(rows), counted(Hashed::Text));
    let visits = rows * (groups / *batch_size as f64).min(1.0);
    // A count that condenses its input gains as much by few values as the sets do.
    let misses = if is_condensed(intake) { 1.0 } else { (groups * intake.values(texts) / CACHED).clamp(HIT, 1.0) };
    let made = (groups * intake.renewals()).min(rows);
    let of_text = made * TEXT_SET - texts * (1.0 - misses) * row_cost(&RowWork::HashInGroup(Hashed::Text));
    let of_sets = usual.sets().map(|values| visits * VISIT + if values == Hashed::Text { of_text } else { 0.0 });
    of_rows + of_sets.sum::<f64>()
}

/// Whether the count makes far fewer rows of its largest input while it reads them.
fn is_condensed(Intake { spec, evidence, chain, guess }: &Intake) -> bool {
    let sources = chain.tables.iter().map(|table| table.source);
    let large = sources.filter(|&source| evidence.rows(source) >= large_rows(evidence.contest.batch_size) as f64);
    large.max_by_key(|&source| evidence.rows(source) as usize).is_some_and(|largest| {
        let columns = valued(spec).into_iter().filter(|&(source, _)| source == largest);
        let values = columns.map(|(source, column)| evidence.values(&(source, vec![column]))).product::<Option<f64>>();
        values.map_or(*guess >= Guess::Fair, |values| 2.0 * values <= evidence.rows(largest))
    })
}

fn row_cost(work: &RowWork) -> f64 {
    match work {
        RowWork::Accumulate => 1.5,
        RowWork::CompareText => 10.0,
        RowWork::Pick => 10.0,
        RowWork::Hash(Hashed::Integer | Hashed::Fixed) => 8.0,
        RowWork::Hash(Hashed::Text) => 16.0,
        RowWork::Hash(Hashed::Nested) => 60.0,
        RowWork::HashInGroup(Hashed::Integer | Hashed::Fixed) => 16.0,
        RowWork::HashInGroup(Hashed::Text) => 80.0,
        RowWork::HashInGroup(Hashed::Nested) => 500.0,
    }
}

/// The columns whose values the count needs.
fn valued(spec: &Spec) -> BTreeSet<(SourceId, ColumnId)> {
    spec.plan.tasks.iter().flat_map(|task| spec.plan.valued(&task.query)).collect()
}

fn encoding(spec: &Spec, evidence: &Evidence) -> f64 {
    let cost = |(source, column)| evidence.rows(source) * ENCODE[encoding_of(evidence, source, column)];
    valued(spec).into_iter().map(cost).sum()
}

/// What the count spends on ranking values for `MIN`, `MAX` and inequalities. The stock plan only compares them.
fn ordering(spec: &Spec, evidence: &Evidence, guess: Guess) -> f64 {
    let domains = Domains::whole(spec);
    let is_sorted = |&(source, column): &(SourceId, ColumnId)| {
        domains.has_any((source, column), &domains.ordered) && encoding_of(evidence, source, column) == 2
    };
    let cost = |(source, column)| {
        let own = (source, vec![column]);
        let assumed = || if guess >= Guess::Fair { 1.0 } else { evidence.most_values(&own) };
        let values = evidence.values(&own).unwrap_or_else(assumed);
        let share = if is_hashed(evidence.data_type(source, column)) { 1.0 } else { OF_INTEGERS };
        share * (ORDER * values + MISS * evidence.rows(source) * (1.0 - CACHED / values).max(0.0))
    };
    valued(spec).into_iter().filter(is_sorted).map(cost).sum()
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
    SEARCH * evidence.contest.batch_size as f64 + PASS[2] * query.atoms.len() as f64 * rows.fold(0.0, f64::max)
}

/// What the count spends on the combinations of values that it cannot avoid listing.
fn listing(spec: &Spec, task: usize, evidence: &Evidence, guess: Guess) -> f64 {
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
    let edges = usual.branches.iter().flat_map(|chain| chain.tables.iter().flat_map(|table| chain.edges(table)));
    let matches = edges.map(|(theirs, own)| evidence.matches(&theirs, &own, guess)).fold(0.0, f64::max);
    let holders = query.atoms.iter().filter(|atom| atom.vars().meets(listed));
    LIST * holders.fold(matches, |combinations, atom| combinations / evidence.repeats(&columns(atom)))
}
