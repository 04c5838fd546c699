//! Evaluates a #_b decomposition, as a series of rewrites that each leave the count unchanged.
//!
//! Going up the tree, a bag with promoted variables collapses the free variables that it eliminates into classes (see
//! `witness`), pairing the #-relations of its children one at a time. What is left at the root is a smaller query, which
//! is solved structurally. Since it is a valid query after every rewrite, the rewriting can stop at any point: when
//! witness sets multiply beyond the allowance, the structural plan takes over from there.

use std::time::Instant;

use super::count::Solver;
use super::evaluate::Problem;
use super::factor::Factor;
use super::witness::{Allowance, classify};
use super::{BagReport, Error, Relation, Result, Weight};
use crate::decompose::Decomposition;
use crate::query::{BagId, Condition, Role, VarSet};

pub(super) struct Rewriter<'a, W> {
    pub solver: &'a Solver<'a>,
    pub problem: &'a Problem<'a, W>,
    pub decomposition: &'a Decomposition,
    pub promoted: VarSet,
    pub allowance: Allowance,
    pub gave_up: bool,
    pub reports: Vec<(BagId, BagReport)>,
}

impl<'a, W: Weight> Rewriter<'a, W> {
    /// Factors and conditions that can stand in for those of the subtree at `id`.
    pub fn rewrite(&mut self, id: BagId) -> Result<Problem<'a, W>> {
        let (problem, bag) = (self.problem, &self.decomposition.bags[id]);
        let mut own = Problem {
            factors: bag.atoms.iter().map(|&atom| problem.factors[atom].clone()).collect(),
            conditions: bag.predicates.iter().map(|&predicate| problem.conditions[predicate]).collect(),
            group: bag.separator,
            counted: problem.counted,
        };
        let hybrid = bag.role == Role::Counted && bag.vars.meets(self.promoted);
        let mut classed = vec![];
        for &child in &bag.children {
            let (below, start) = (self.rewrite(child)?, Instant::now());
            let is_classed = self.decomposition.bags[child].role == Role::Counted && below.group.meets(self.promoted);
            if !hybrid {
                own.absorb(below);
            } else if is_classed || self.gave_up || !below.is_closed() {
                classed.push(below);
            } else {
                let message = self.solver.message(below)?;
                self.report(child, start, &message);
                own.factors.push(message);
            }
        }
        if !hybrid {
            return Ok(own);
        }

        // The last pairing is left to the structural solver if no witnesses go on to the parent.
        let (start, last) = (Instant::now(), usize::from(!bag.separator.meets(self.promoted)));
        while classed.len() >= last {
            let needed = bag.separator | classed.iter().map(Problem::mentioned).collect();
            own = self.collapse(own, needed & bag.vars)?;
            let Some(next) = classed.pop() else { break };
            own.absorb(next);
        }
        if let Some(largest) = own.factors.iter().max_by_key(|factor| factor.len()) {
            self.report(id, start, largest);
        }
        Ok(own)
    }

    /// Replaces the free variables of `problem` that are not `needed` by one class variable.
    fn collapse(&mut self, problem: Problem<'a, W>, needed: VarSet) -> Result<Problem<'a, W>> {
        let stays = |factor: &Factor<W>| factor.is_weighted() && factor.vars().is_subset(needed);
        let (mut factors, inner): (Vec<_>, Vec<_>) = problem.factors.iter().cloned().partition(stays);
        let vars: VarSet = inner.iter().map(Factor::vars).collect();
        let (conditions, waiting): (Vec<_>, Vec<&Condition>) =
            problem.conditions.iter().partition(|c| c.vars().is_subset(vars));
        let kept = vars & (needed | waiting.iter().map(|condition| condition.vars()).collect());
        let collapsed = (vars & problem.counted) - kept;
        // A class has one weight, so weights must not depend on the free variables among its witnesses.
        let weighs_witnesses = inner.iter().any(|factor| factor.is_weighted() && factor.vars().meets(kept));
        if self.gave_up || collapsed.is_empty() || !kept.meets(self.promoted) || weighs_witnesses {
            return Ok(problem);
        }
        let joined = Problem { factors: inner, conditions, ..problem };
        match classify(self.solver.env, &joined, self.guards(&joined, kept)?, (collapsed, kept), &self.allowance) {
            Ok(classes) => {
                factors.extend(classes);
                Ok(Problem { factors, conditions: waiting, ..problem })
            }
            Err(Error::OverBudget) => {
                self.gave_up = true;
                Ok(problem)
            }
            Err(error) => Err(error),
        }
    }

    /// Projections of the query's atoms that relate variables of `kept` which no factor of `problem` relates.
    fn guards(&self, problem: &Problem<W>, kept: VarSet) -> Result<Vec<Relation>> {
        let adds = |shared: VarSet| shared.len() > 1 && !problem.factors.iter().any(|own| shared.is_subset(own.vars()));
        let atoms = self.problem.factors.iter().filter(|atom| adds(atom.vars() & kept));
        atoms.map(|atom| Ok(atom.to_rows(self.solver.env.cx)?.relation.project(kept))).collect()
    }

    fn report(&mut self, bag: BagId, start: Instant, message: &Factor<W>) {
        let report = BagReport { rows: message.len() as u64, time: start.elapsed(), bytes: message.bytes() };
        self.reports.push((bag, report));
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
