//! The terms that take the place of some differences, and what they are expected to cost.

use std::time::Duration;

use super::degrees::Orientations;
use super::form::Form;
use super::mirror::orders;
use super::summand::Summand;
use crate::data::{Context, Result, Weight};
use crate::eval::Problem;
use crate::query::{Partition, VarId, VarSet, partitions};

/// What it costs to plan a term, and to add up one of its groups, in bindings tried.
pub const PLANNING: f64 = 30_000.0;
const GROUP: f64 = 30.0;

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

pub struct Terms<W> {
    pub all: Vec<(Summand<W>, TermReport)>,
    pub cost: f64,
}

impl<W> Terms<W> {
    /// Whether the term without equalities, which is the hardest, has a clique in the order of its degrees.
    pub fn is_ordered(&self) -> bool {
        self.all.first().is_some_and(|(_, report)| !report.ordered.is_empty())
    }
}

pub struct Planner<'a, W> {
    pub cx: &'a Context,
    /// The pairs of variables that are never equal.
    pub apart: &'a [VarSet],
    pub estimate: Option<&'a Estimate<'a, W>>,
}

impl<W: Weight> Planner<'_, W> {
    /// The terms of `whole` with `differences`, unless they are too many or cost more than `budget`.
    pub fn terms(&self, whole: &Summand<W>, differences: &[(VarId, VarId)], budget: f64) -> Result<Option<Terms<W>>> {
        let all = partitions(differences, self.apart).filter(|all| all.len() as f64 * PLANNING < budget);
        let Some(all) = all else { return Ok(None) };
        let (mut all, mut cost, mut orientations) = (unlike_terms(self.cx, whole, all)?, 0.0, Orientations::default());
        for (term, report) in &mut all {
            report.ordered = orientations.order(self.cx, term)?;
            report.coefficient *= orders(report.ordered);
            if let Some(estimate) = self.estimate {
                let (work, groups) = estimate(&term.problem())?;
                cost += work + PLANNING + GROUP * groups;
            }
            if cost > budget {
                return Ok(None);
            }
        }
        Ok(Some(Terms { all, cost }))
    }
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
