//! The rewrites, bag by bag.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use super::sets::Allowance;
use super::witness::classify;
use crate::data::{Error, Factor, Relation, Result, Weight};
use crate::decompose::Decomposition;
use crate::eval::problem::{Environment, Problem};
use crate::eval::report::BagReport;
use crate::query::{BagId, Condition, Role, VarSet};

/// Eliminates all but the group variables of a part of the problem, structurally.
type Eliminate<'a, W> = dyn Fn(Problem<W>) -> Result<Factor<W>> + Sync + 'a;

pub struct HybridRewriter<'a, W> {
    pub env: &'a Environment<'a>,
    pub eliminate: &'a Eliminate<'a, W>,
    pub problem: &'a Problem<'a, W>,
    pub decomposition: &'a Decomposition,
    pub promoted: VarSet,
    pub allowance: Allowance,
    pub gave_up: AtomicBool,
    pub reports: Mutex<Vec<(BagId, BagReport)>>,
}

impl<'a, W: Weight> HybridRewriter<'a, W> {
    /// Factors and conditions that can stand in for those of the subtree at `id`.
    pub fn rewrite(&self, id: BagId) -> Result<Problem<'a, W>> {
        let (problem, bags) = (self.problem, &self.decomposition.bags);
        let bag = &bags[id];
        let mut own = Problem {
            factors: bag.atoms.iter().map(|&atom| problem.factors[atom].clone()).collect(),
            conditions: bag.predicates.iter().map(|&predicate| problem.conditions[predicate]).collect(),
            group: bag.separator,
            counted: problem.counted,
        };
        let has_witnesses = |role, vars: VarSet| role == Role::Counted && vars.meets(self.promoted);
        if !has_witnesses(bag.role, bag.vars) {
            bag.children.iter().try_for_each(|&child| self.rewrite(child).map(|below| own.absorb(below)))?;
            return Ok(own);
        }
        let (mut classed, mut unpaired) = (vec![], vec![]);
        for &child in &bag.children {
            if has_witnesses(bags[child].role, bags[child].separator) {
                classed.push(child);
                continue;
            }
            let below = self.rewrite(child)?;
            if self.gave_up.load(Ordering::Relaxed) || !below.is_closed() {
                unpaired.push(below);
            } else {
                let message = self.timed(child, || (self.eliminate)(below))?;
                self.report(
                    child,
                    BagReport { rows: message.len() as u64, bytes: message.bytes(), ..Default::default() },
                );
                own.factors.push(message);
            }
        }

        // The last pairing is left to the structural solver if no witnesses go on to the parent.
        let (last, left) = (usize::from(!bag.separator.meets(self.promoted)), classed.len() + unpaired.len());
        let needed =
            |unpaired: &[Problem<W>]| bag.separator | (bag.vars & unpaired.iter().map(Problem::mentioned).collect());
        let shared = needed(&unpaired) | classed.iter().map(|&child| bags[child].separator).collect();
        let work = own.factors.iter().map(|factor| 2.0 * factor.len() as f64).sum();
        let jobs = std::iter::once(None).chain(classed.into_iter().map(Some)).collect();
        let mut parts = self.env.cx.map(work, jobs, |job| match job {
            Some(child) => self.rewrite(child),
            None if left >= last => self.timed(id, || self.collapse(own.clone(), shared)),
            None => Ok(own.clone()),
        })?;
        let mut own = parts.remove(0);
        unpaired.extend(parts);
        while let Some(next) = unpaired.pop() {
            own.absorb(next);
            if unpaired.len() >= last {
                own = self.timed(id, || self.collapse(own, needed(&unpaired)))?;
            }
        }
        if let Some(largest) = own.factors.iter().max_by_key(|factor| factor.len()) {
            self.report(id, BagReport { rows: largest.len() as u64, bytes: largest.bytes(), ..Default::default() });
        }
        Ok(own)
    }

    /// Replaces the free variables of `problem` that are not `needed` by one class variable.
    fn collapse(&self, problem: Problem<'a, W>, needed: VarSet) -> Result<Problem<'a, W>> {
        let stays = |factor: &Factor<W>| factor.is_weighted() && factor.vars().is_subset(needed);
        let (mut factors, inner): (Vec<_>, Vec<_>) = problem.factors.iter().cloned().partition(stays);
        let vars: VarSet = inner.iter().map(Factor::vars).collect();
        let (conditions, waiting): (Vec<_>, Vec<&Condition>) =
            problem.conditions.iter().partition(|c| c.vars().is_subset(vars));
        let kept = vars & (needed | waiting.iter().map(|condition| condition.vars()).collect());
        let collapsed = (vars & problem.counted) - kept;
        // A class has one weight, so weights must not depend on the free variables among its witnesses.
        let weighs_witnesses = inner.iter().any(|factor| factor.is_weighted() && factor.vars().meets(kept));
        if self.gave_up.load(Ordering::Relaxed)
            || collapsed.is_empty()
            || !kept.meets(self.promoted)
            || weighs_witnesses
        {
            return Ok(problem);
        }
        let joined = Problem { factors: inner, conditions, ..problem };
        match classify(self.env, &joined, self.guards(&joined, kept)?, (collapsed, kept), &self.allowance) {
            Ok(classes) => {
                factors.extend(classes);
                Ok(Problem { factors, conditions: waiting, ..problem })
            }
            Err(Error::OverBudget) => {
                self.gave_up.store(true, Ordering::Relaxed);
                Ok(problem)
            }
            Err(error) => Err(error),
        }
    }

    /// Projections of the query's atoms that relate variables of `kept` which no factor of `problem` relates.
    fn guards(&self, problem: &Problem<W>, kept: VarSet) -> Result<Vec<Relation>> {
        let adds = |shared: VarSet| shared.len() > 1 && !problem.factors.iter().any(|own| shared.is_subset(own.vars()));
        let atoms = self.problem.factors.iter().filter(|atom| adds(atom.vars() & kept));
        atoms.map(|atom| Ok(atom.to_rows(self.env.cx)?.relation.project(kept))).collect()
    }

    fn timed<T>(&self, bag: BagId, work: impl FnOnce() -> T) -> T {
        let (start, result) = (Instant::now(), work());
        self.report(bag, BagReport { time: start.elapsed(), ..Default::default() });
        result
    }

    fn report(&self, bag: BagId, report: BagReport) {
        self.reports.lock().unwrap_or_else(PoisonError::into_inner).push((bag, report));
    }
}

impl<W: Weight> Problem<'_, W> {
    /// Whether the factors supply all variables that the conditions need.
    fn is_closed(&self) -> bool {
        self.mentioned() == self.hypergraph().vars()
    }

    fn mentioned(&self) -> VarSet {
        self.hypergraph().edges().collect()
    }

    fn absorb(&mut self, other: Self) {
        self.factors.extend(other.factors);
        self.conditions.extend(other.conditions);
    }
}
