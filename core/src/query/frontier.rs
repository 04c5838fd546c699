//! Frontiers: the free variables that an existential component ties together.

use itertools::Itertools;

use super::budget::Budget;
use super::hypergraph::Hypergraph;
use super::ids::VarSet;

impl Hypergraph {
    /// The frontier of each component of existential variables. With the hyperedges that have only free variables,
    /// these are the edges of the frontier hypergraph.
    pub fn frontiers(&self) -> Vec<VarSet> {
        let components = self.components(self.existential());
        components.into_iter().map(|component| self.neighbours(component)).filter(|f| !f.is_empty()).unique().collect()
    }

    /// The quantified star size of Durand and Mengel: the largest independent set within a frontier.
    pub fn star_size(&self, budget: &mut Budget) -> usize {
        self.frontiers().into_iter().map(|frontier| self.largest_independent_set(frontier, budget)).max().unwrap_or(0)
    }

    fn largest_independent_set(&self, vars: VarSet, budget: &mut Budget) -> usize {
        let adjacent = |var| self.neighbours(VarSet::of(var)) & vars;
        let Some(var) = vars.iter().min_by_key(|&var| adjacent(var).len()) else { return 0 };
        // Some largest set holds `var` or a neighbour of it, and `var` itself if it has at most one.
        let rivals = if adjacent(var).len() > 1 && budget.spend(vars.len()) { adjacent(var) } else { VarSet::EMPTY };
        let mut largest = 0;
        for pick in std::iter::once(var).chain(rivals.iter()) {
            largest = largest.max(1 + self.largest_independent_set(vars.without(pick) - adjacent(pick), budget));
            if budget.exhausted() {
                break;
            }
        }
        largest
    }
}

#[cfg(test)]
mod tests {
    use crate::query::Budget;
    use crate::query::examples::{ladder, names, q0};

    #[test]
    fn frontiers_of_q0() {
        let core = q0().core(&mut Budget::new(100_000));
        let mut frontiers: Vec<_> = core.full_hypergraph().frontiers().into_iter().map(|f| names(&core, f)).collect();
        frontiers.sort();
        assert_eq!(frontiers, ["A B", "B", "B C"]);
    }

    #[test]
    fn star_size_of_the_ladder_is_half_its_length() {
        for n in 1..8 {
            assert_eq!(ladder(n).full_hypergraph().star_size(&mut Budget::new(100_000)), n.div_ceil(2));
        }
    }
}
