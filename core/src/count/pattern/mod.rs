//! Counts a pattern whose vertices differ as a sum of conjunctive queries, where that is cheaper than testing.
//!
//! 1. The `<` that only remove mirror images become `<>`, and the sum is divided by the number of those.
//! 2. The differences become the terms of [`partitions`](crate::query::partitions), of which isomorphic ones are counted once.
//! 3. In each term, twins that are a clique are put in the order of their degrees. A cycle is counted from its vertex of
//!    the highest degree.
//!
//! Whether a relation is symmetric, and free of loops and of duplicates, is measured.

mod degrees;
mod form;
mod mirror;
mod summand;
mod terms;
mod total;
mod witnesses;

use std::collections::BTreeSet;
use std::time::Instant;

use itertools::Itertools;

use self::degrees::with_peak;
use self::mirror::{ascent, rejecting_null, unorder};
use self::summand::Summand;
pub use self::terms::TermReport;
use self::terms::{Estimate, PLANNING, Planner, Terms};
use self::total::Totals;
pub use self::witnesses::keep_few_witnesses;
use crate::data::{Context, Counting, Factor, Relation, Result, SharedSink, Weight};
use crate::eval::Problem;
use crate::query::{Condition, VarId, VarSet};

/// Estimates are rough, so the terms must be expected to cost less than this share of testing.
const MARGIN: f64 = 0.7;
/// A sum that costs at most this for each row of each atom would not repay numbering the vertices anew.
const CHEAP: f64 = 3.0;
/// No product of the orders of twins may be greater.
const MAX_DIVISOR: i64 = 1 << 32;

/// The sum that was counted.
#[derive(Clone, Debug)]
pub struct Sum {
    pub terms: Vec<TermReport>,
    /// The variables whose `<` became `<>`, and the number of their mirror images, by which the sum is divided.
    pub mirrors: Vec<VarSet>,
    pub divisor: i64,
    /// The variable that had the highest degree in all answers that were counted.
    pub peak: Option<VarId>,
}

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
        let budget = estimate.map_or(Ok(f64::INFINITY), |estimate| estimate(problem).map(|own| MARGIN * own.0))?;
        if budget < rows + PLANNING {
            return Ok(None);
        }
        let mut whole = Summand::of(problem);
        let Some(mirrors) = with_differences(cx, &mut whole, estimate)? else { return Ok(None) };
        let Some(divisor) = mirrors.iter().try_fold(1, |all, own| Some(all * own.1).filter(|all| *all <= MAX_DIVISOR))
        else {
            return Ok(None);
        };
        let (counted, group) = (whole.counted, whole.group);
        let removed = whole.conditions.extract_if(.., |own| own.difference(counted, group).is_some()).collect_vec();
        let differences = removed.iter().filter_map(|own| own.difference(counted, group)).collect_vec();
        whole.forbid_nulls(cx, rejecting_null(&removed))?;
        let apart = whole.apart(removed.iter().map(Condition::vars).collect());
        let planner = Planner { cx, apart: &apart, estimate: estimate.filter(|_| !differences.is_empty()) };

        let (mut best, mut peak) = (planner.terms(&whole, &differences, budget)?, None);
        let is_good = |own: &Terms<W>| own.is_ordered() || (estimate.is_some() && own.cost <= CHEAP * rows);
        let differing = [removed.iter().map(Condition::vars).collect(), apart.clone()].concat();
        let all_differ = counted.iter().tuple_combinations().all(|(x, y)| differing.contains(&VarSet::of(x).with(y)));
        if counted.len() > 2
            && all_differ
            && !best.as_ref().is_some_and(is_good)
            && let Some((peaked, var)) = with_peak(cx, &whole)?
        {
            let others = differences.iter().copied().filter(|&(x, y)| x != var && y != var).collect_vec();
            let to_beat = best.as_ref().filter(|_| estimate.is_some()).map_or(budget, |own| own.cost);
            if let Some(mut own) = planner.terms(&peaked, &others, to_beat)? {
                own.all.iter_mut().for_each(|(_, report)| report.coefficient *= counted.len() as i64);
                (best, peak) = (Some(own), Some(var));
            }
        }
        Ok(best.filter(|own| !differences.is_empty() || own.is_ordered()).map(|own| {
            let ((terms, reports), mirrors) = (own.all.into_iter().unzip(), mirrors.iter().map(|own| own.0).collect());
            Self { terms, sum: Sum { terms: reports, mirrors, divisor, peak }, counting }
        }))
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

/// Measures the relations of `whole`, and turns what it can of its `<` into `<>`. Gives those variables, or `None` if
/// sorting is sure to do as well.
fn with_differences<W: Weight>(
    cx: &Context,
    whole: &mut Summand<W>,
    estimate: Option<&Estimate<W>>,
) -> Result<Option<Vec<(VarSet, i64)>>> {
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
