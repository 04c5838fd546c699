//! Counts a pattern whose vertices differ as a sum of conjunctive queries, where that is cheaper than testing.
//!
//! 1. A chain of `<` between twins becomes `<>`, and the sum is divided by the number of their orders.
//! 2. The differences become the terms of [`partitions`], of which isomorphic ones are counted once.
//! 3. In each term, twins that are a clique are put in the order of their degrees.
//!
//! Whether a relation is symmetric, and free of loops and of duplicates, is measured.

mod form;
mod mirror;
mod summand;
mod total;
mod witnesses;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use itertools::Itertools;

use self::form::Form;
use self::mirror::{Orientations, ascent, orders, unorder};
use self::summand::Summand;
use self::total::Totals;
pub use self::witnesses::keep_few_witnesses;
use crate::data::{Context, Counting, Factor, Relation, Result, SharedSink, Weight};
use crate::eval::Problem;
use crate::query::{Comparison, Condition, Partition, Test, VarSet, partitions};

/// What it costs to plan a term, and to add up one of its groups, in bindings tried.
const PLANNING: f64 = 30_000.0;
const GROUP: f64 = 30.0;
/// Estimates are rough, so the terms must be expected to cost less than this share of testing.
const MARGIN: f64 = 0.7;
/// No product of the orders of twins may be greater.
const MAX_DIVISOR: i64 = 1 << 32;

/// The sum that was counted.
#[derive(Clone, Debug)]
pub struct Sum {
    pub terms: Vec<TermReport>,
    /// The chains of `<` that became `<>`, and the number of their orders, by which the sum is divided.
    pub mirrors: Vec<VarSet>,
    pub divisor: i64,
}

#[derive(Clone, Debug)]
pub struct TermReport {
    pub coefficient: i64,
    /// The equalities of each of the isomorphic terms that it stands for.
    pub partitions: Vec<Partition>,
    /// The twins that were counted in the order of their degrees.
    pub ordered: VarSet,
    pub time: Duration,
}

/// The estimated work of a problem, and its groups.
pub type Estimate<'a, W> = dyn Fn(&Problem<W>) -> Result<(f64, f64)> + 'a;

pub struct Expansion<W> {
    terms: Vec<Summand<W>>,
    sum: Sum,
    counting: Counting<W>,
}

impl<W: Weight> Expansion<W> {
    /// Without an `estimate`, any expansion is taken.
    pub fn of(cx: &Context, problem: &Problem<W>, estimate: Option<&Estimate<W>>) -> Result<Option<Self>> {
        let Some(counting) = W::AS_COUNT else { return Ok(None) };
        if !is_pattern(cx, problem)? {
            return Ok(None);
        }
        let rows = problem.factors.iter().map(|factor| factor.len() as f64).sum::<f64>();
        let mut budget = estimate.map_or(Ok(f64::INFINITY), |estimate| estimate(problem).map(|own| MARGIN * own.0))?;
        if budget < rows + PLANNING {
            return Ok(None);
        }
        let mut whole = Summand::of(problem);
        let Some(mirrors) = with_differences(cx, &mut whole, estimate)? else { return Ok(None) };
        let Some(divisor) =
            mirrors.iter().try_fold(1, |all, &own| Some(all * orders(own)).filter(|all| *all <= MAX_DIVISOR))
        else {
            return Ok(None);
        };
        let (counted, group) = (whole.counted, whole.group);
        let removed = whole.conditions.extract_if(.., |own| own.difference(counted, group).is_some()).collect_vec();
        let differences = removed.iter().filter_map(|own| own.difference(counted, group)).collect_vec();
        let rejects_null =
            |own: &&Condition| matches!(own, Condition::Codes(Test::Compare(_, Comparison::NotEqual, _)));
        whole.forbid_nulls(cx, removed.iter().filter(rejects_null).map(Condition::vars).collect())?;
        let apart = whole.apart(removed.iter().map(Condition::vars).collect());
        let all = partitions(&differences, &apart).filter(|all| all.len() as f64 * PLANNING < budget);
        let Some(all) = all else { return Ok(None) };

        let (mut terms, mut reports, mut orientations) = (vec![], vec![], Orientations::default());
        for (mut term, mut report) in unlike_terms(cx, &whole, all)? {
            report.ordered = orientations.order(cx, &mut term)?;
            report.coefficient *= orders(report.ordered);
            if let Some(estimate) = estimate.filter(|_| !differences.is_empty()) {
                let (work, groups) = estimate(&term.problem())?;
                budget -= work + PLANNING + GROUP * groups;
            }
            if budget < 0.0 || (differences.is_empty() && report.ordered.is_empty()) {
                return Ok(None);
            }
            terms.push(term);
            reports.push(report);
        }
        Ok(Some(Self { terms, sum: Sum { terms: reports, mirrors, divisor }, counting }))
    }

    /// `count` is given each term, and what a share of it is of the whole.
    pub fn evaluate(
        mut self,
        cx: &Context,
        count: impl Fn(Problem<W>, &(dyn Fn(f64) -> f64 + Sync), &SharedSink<W>) -> Result<()>,
        (group, sink): (VarSet, &SharedSink<W>),
    ) -> Result<Sum> {
        let (mut totals, all) = (Totals::new(cx, group.len()), self.terms.len() as f64);
        for (position, (term, report)) in self.terms.into_iter().zip(&mut self.sum.terms).enumerate() {
            let _span = tracing::debug_span!("term", position).entered();
            let (start, overall) = (Instant::now(), &|share| (position as f64 + share) / all);
            totals.add(report.coefficient, |sink| count(term.problem(), overall, sink))?;
            report.time = start.elapsed();
        }
        totals.finish(cx, self.counting, self.sum.divisor, sink).map(|()| self.sum)
    }
}

/// Whether there is a difference, or a sign of twins. This is asked of every count, and so builds no index.
fn is_pattern<W: Weight>(cx: &Context, problem: &Problem<W>) -> Result<bool> {
    let (graph, conditions) = (problem.hypergraph(), || problem.conditions.iter());
    if conditions().any(|own| own.difference(graph.counted, graph.group).is_some()) {
        return Ok(true);
    }
    let relations =
        problem.factors.iter().filter_map(|own| if let Factor::Rows(own) = own { Some(&own.relation) } else { None });
    let ids = |var| relations.clone().flat_map(|own| &own.columns).filter(move |own| own.0 == var).map(|own| own.1.id);
    let are_alike = |(x, y)| ids(x).sorted().eq(ids(y).sorted());
    if conditions().filter_map(|own| ascent(own, graph.counted)).any(are_alike) {
        return Ok(true);
    }
    let edges = relations.clone().filter(|own| own.columns.len() == 2 && own.vars().is_subset(graph.counted));
    let pairs: BTreeSet<_> = edges.clone().map(Relation::vars).collect();
    for edge in edges {
        let ([(x, first), (y, second)], others) = (&edge.columns[..], graph.counted - edge.vars()) else { continue };
        let is_in_triangle =
            others.iter().any(|z| [*x, *y].iter().all(|&own| pairs.contains(&VarSet::of(own).with(z))));
        if is_in_triangle && first.has_the_codes_of(cx, second)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Measures the relations of `whole`, and turns what it can of its `<` into `<>`. Gives those chains, or `None` if sorting
/// is sure to do as well.
fn with_differences<W: Weight>(
    cx: &Context,
    whole: &mut Summand<W>,
    estimate: Option<&Estimate<W>>,
) -> Result<Option<Vec<VarSet>>> {
    let has_only_inequalities =
        !whole.conditions.is_empty() && whole.conditions.iter().all(|own| own.inequality().is_some());
    if let Some(estimate) = estimate.filter(|_| has_only_inequalities) {
        // Sorting is then near to linear too, and ties would have to be found by sorting.
        let rows = whole.factors.iter().map(|factor| factor.len() as f64).sum::<f64>();
        let is_linear = estimate(&Problem { conditions: vec![], ..whole.problem() })?.0 <= 2.0 * rows;
        let keyed: Vec<_> = whole.relations().map(|rows| rows.relation.has_evident_key(cx)).try_collect()?;
        if is_linear && keyed.contains(&false) {
            return Ok(None);
        }
    }
    whole.find_sets(cx)?;
    unorder(cx, whole).map(Some)
}

/// The terms of `partitions` that may have answers, each standing for those that are isomorphic to it.
fn unlike_terms<W: Weight>(
    cx: &Context,
    whole: &Summand<W>,
    partitions: Vec<(Partition, i64)>,
) -> Result<Vec<(Summand<W>, TermReport)>> {
    let (mut terms, mut signatures) = (Vec::<(_, TermReport)>::new(), vec![]);
    for (partition, coefficient) in partitions {
        cx.check()?;
        let Some(mut term) = whole.merged(cx, &partition)? else { continue };
        let signature = core(cx, &mut term)?.signature();
        let position = signatures.iter().position(|known| *known == signature).unwrap_or(terms.len());
        if position == terms.len() {
            let report =
                TermReport { coefficient: 0, partitions: vec![], ordered: VarSet::EMPTY, time: Duration::ZERO };
            terms.push((term, report));
            signatures.push(signature);
        }
        terms[position].1.coefficient += coefficient;
        terms[position].1.partitions.push(partition);
    }
    terms.retain(|(_, report)| report.coefficient != 0);
    Ok(terms)
}

/// Drops the factors that merging has made redundant, and gives the form of what is left.
fn core<W: Weight>(cx: &Context, term: &mut Summand<W>) -> Result<Form> {
    loop {
        let (form, graph) = (Form::of(cx, term)?, term.problem().hypergraph());
        let untested = graph.existential() - graph.predicates.iter().copied().collect();
        let (implied, before, mut positions) = (form.implied(untested, graph.vars()), term.factors.len(), 0..);
        term.factors.retain(|factor| !positions.next().is_some_and(|at| implied.contains(&at)) || factor.is_weighted());
        if term.factors.len() == before {
            return Ok(form);
        }
    }
}
