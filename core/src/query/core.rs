//! The core of the coloured query: the fewest atoms that have the same answers.
//!
//! An atom is redundant if the whole query maps into the other atoms by a homomorphism that respects every colour:
//!
//! - Each free variable has a colour of its own, so it stays in place. So do the variables of predicates and measures.
//! - A filter is a colour of its atom, and "not NULL" one of its variable.
//! - A weighted atom multiplies the count even if it removes no answer, so it always stays.

use super::budget::Budget;
use super::homomorphism::Search;
use super::model::Query;

impl Query {
    /// The core, with the numbering of variables kept. If the budget ends first, it has some redundant atoms left.
    pub fn core(&self, budget: &mut Budget) -> Self {
        let _span = tracing::debug_span!("core").entered();
        let fixed = self.pinned();
        let mut kept: Vec<usize> = (0..self.atoms.len()).collect();
        for candidate in (0..self.atoms.len()).rev() {
            let atom = &self.atoms[candidate];
            let others: Vec<usize> = kept.iter().copied().filter(|&other| other != candidate).collect();
            let has_twin = others.iter().any(|&other| self.atoms[other].symbol.relation == atom.symbol.relation);
            if atom.weighted || !has_twin || others.len() == kept.len() || budget.exhausted() {
                continue;
            }
            let atoms: Vec<usize> = std::iter::once(candidate).chain(others.iter().copied()).collect();
            let mut search = Search { from: self, to: self, targets: &others, budget };
            if let Some(folding) = search.find(&atoms, fixed, &mut |_| true) {
                kept.retain(|&atom| self.atoms[atom].weighted || folding.atoms.contains(&Some(atom)));
            }
        }
        Self { atoms: kept.into_iter().map(|atom| self.atoms[atom].clone()).collect(), ..self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use crate::query::examples::{biclique, ladder, parse, q0};
    use crate::query::{Budget, Query, VarId};

    fn core_size(query: &Query) -> usize {
        query.core(&mut Budget::new(1_000_000)).atoms.len()
    }

    #[test]
    fn examples_of_the_paper() {
        assert_eq!((q0().atoms.len(), core_size(&q0())), (9, 7));
        assert_eq!((ladder(5).atoms.len(), core_size(&ladder(5))), (13, 5));
        assert_eq!(core_size(&biclique(4)), 1);
    }

    #[test]
    fn colours_keep_atoms_apart() {
        let fork = parse("X", "r X Y, r X Z");
        assert_eq!(core_size(&fork), 1);

        let mut filtered = fork.clone();
        filtered.atoms[0].symbol.colours = vec![1];
        assert_eq!(filtered.core(&mut Budget::new(100)).atoms[0].symbol.colours, [1]);
        filtered.atoms[1].symbol.colours = vec![2];
        assert_eq!(core_size(&filtered), 2);

        let mut joined = fork;
        joined.variables[VarId(2)].not_null = true;
        assert_eq!(joined.core(&mut Budget::new(100)).atoms[0].terms[1].var, VarId(2));
    }

    #[test]
    fn an_empty_budget_keeps_every_atom() {
        let mut budget = Budget::new(0);
        assert_eq!(biclique(3).core(&mut budget).atoms.len(), 9);
        assert!(budget.exhausted());
    }
}
