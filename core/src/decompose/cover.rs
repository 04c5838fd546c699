//! Covering a bag with atoms: the paper's λ, and its fractional relaxation.

use itertools::Itertools;
use microlp::{ComparisonOp, OptimizationDirection, Problem};

use crate::query::{AtomId, Budget, VarSet};

/// Branches that the search for one smallest cover may take.
const COVER_BUDGET: usize = 500;

/// A small set of atoms that together hold every variable of `bag`: the smallest, unless the bag is huge.
pub fn edge_cover(atoms: &[VarSet], bag: VarSet) -> Vec<AtomId> {
    smallest_cover(atoms, bag, &mut Budget::new(COVER_BUDGET))
}

/// The smallest cover that `budget` suffices to find.
pub(super) fn smallest_cover(atoms: &[VarSet], bag: VarSet, budget: &mut Budget) -> Vec<AtomId> {
    if let Some(atom) = atoms.iter().position(|&atom| !bag.is_empty() && bag.is_subset(atom)) {
        return vec![AtomId(atom)];
    }
    let parts = atoms.iter().enumerate().map(|(atom, &vars)| (AtomId(atom), vars & bag));
    let parts: Vec<_> = parts.filter(|(_, part)| !part.is_empty()).unique_by(|(_, part)| *part).collect();
    let mut best = None;
    branch(&parts, bag, &mut vec![], &mut best, budget);
    best.unwrap_or_default().into_iter().sorted().collect()
}

/// Tries each atom that covers the variable with the fewest options. The first descent is the greedy cover.
fn branch(
    parts: &[(AtomId, VarSet)],
    open: VarSet,
    chosen: &mut Vec<AtomId>,
    best: &mut Option<Vec<AtomId>>,
    budget: &mut Budget,
) {
    let options = |var| parts.iter().filter(move |(_, part)| part.contains(var));
    if let Some(best) = best {
        let largest = parts.iter().map(|(_, part)| (*part & open).len()).max().unwrap_or(0).max(1);
        if chosen.len() + open.len().div_ceil(largest) >= best.len() || !budget.spend(1 + open.len() / 4) {
            return;
        }
    }
    let Some(var) = open.iter().min_by_key(|&var| options(var).count()) else {
        *best = Some(chosen.clone());
        return;
    };
    for &(atom, part) in options(var).sorted_by_key(|(_, part)| (open - *part).len()) {
        chosen.push(atom);
        branch(parts, open - part, chosen, best, budget);
        chosen.pop();
    }
}

/// The least total of `price × weight` over weights on `atoms` that give each variable of `bag` a weight of 1.
///
/// With prices of 1 this is the fractional edge cover number. With the logarithms of the atoms' sizes it is the
/// logarithm of the AGM bound on the size of the bag.
pub fn fractional_cover(atoms: impl IntoIterator<Item = (VarSet, f64)>, bag: VarSet) -> f64 {
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let atoms = atoms.into_iter().filter(|(vars, _)| vars.meets(bag));
    let weights: Vec<_> = atoms.map(|(vars, price)| (vars, problem.add_var(price, (0.0, 1.0)))).collect();
    for var in bag.iter() {
        let holders = weights.iter().filter(|(vars, _)| vars.contains(var)).map(|&(_, weight)| (weight, 1.0));
        problem.add_constraint(holders.collect::<Vec<_>>(), ComparisonOp::Ge, 1.0);
    }
    match problem.solve().ok().and_then(|outcome| outcome.into_solution().ok()) {
        Some(solution) => (solution.objective() * 1e6).round() / 1e6,
        None => f64::INFINITY,
    }
}
