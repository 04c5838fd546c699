//! Queries that differ only in the names of their variables and the order of their atoms have the same count.

use itertools::Itertools;

use super::budget::Budget;
use super::homomorphism::{Homomorphism, Image, Search};
use super::ids::{VarId, VarSet};
use super::model::{Measure, Query};
use super::predicate::{Condition, Test};

impl Query {
    /// Whether both are counts, and some renaming turns this one into `other`. It must take the first of each pair of
    /// `groups` to the second. The answer is no if the budget ends first.
    pub fn counts_as(&self, other: &Self, groups: &[(VarId, VarId)], budget: &mut Budget) -> bool {
        let is_count = |own: &Self| own.measure == Measure::Count && own.multipliers.is_empty();
        let size = |own: &Self| (own.atoms.len(), own.vars().len(), own.predicates.len());
        if !is_count(self) || !is_count(other) || size(self) != size(other) {
            return false;
        }
        let is_isomorphism = &mut |mapping: &Homomorphism| {
            let image = |var: VarId| if let Some(Image::Var(own)) = mapping.vars[var] { Some(own) } else { None };
            let alike_atoms = self.atoms.iter().zip(mapping.atoms.iter().flatten()).all(|(own, &at)| {
                let theirs = &other.atoms[at];
                (&own.symbol, own.weighted, own.terms.len()) == (&theirs.symbol, theirs.weighted, theirs.terms.len())
            });
            let traits = |query: &Self, var: VarId| (query.variables[var].role, query.variables[var].not_null);
            let renamed = self.predicates.iter().map(|own| own.condition.clone()).update(|own| {
                own.rename(&|var| image(var).unwrap_or(var));
            });
            alike_atoms
                && mapping.atoms.iter().all_unique()
                && self.vars().iter().filter_map(image).collect::<VarSet>() == other.vars()
                && self.vars().iter().all(|var| image(var).is_some_and(|to| traits(self, var) == traits(other, to)))
                && groups.iter().all(|&(own, theirs)| image(own) == Some(theirs))
                && are_the_same(renamed.collect(), other.predicates.iter().map(|own| own.condition.clone()).collect())
        };
        let atoms = (0..self.atoms.len()).collect_vec();
        Search { from: self, to: other, targets: &atoms, budget }.find(&atoms, VarSet::EMPTY, is_isomorphism).is_some()
    }
}

fn are_the_same(mut ours: Vec<Condition>, mut theirs: Vec<Condition>) -> bool {
    for condition in ours.iter_mut().chain(&mut theirs) {
        if let Condition::Codes(Test::Compare(x, comparison, y)) = condition
            && !comparison.needs_order()
        {
            (*x, *y) = ((*x).min(*y), (*x).max(*y));
        }
    }
    ours.iter().all(|own| theirs.contains(own)) && theirs.iter().all(|own| ours.contains(own))
}

#[cfg(test)]
mod tests {
    use crate::query::examples::parse;
    use crate::query::{Budget, VarId};

    #[test]
    fn the_chords_of_a_square_are_alike_unless_a_corner_is_a_group() {
        let square = |chord| parse("A B C D", &format!("r A B, r B C, r C D, r D A, {chord}"));
        let is_like_first =
            |chord, groups: &[_]| square("r A C").counts_as(&square(chord), groups, &mut Budget::new(10_000));
        assert!(is_like_first("r B D", &[]));
        assert!(!is_like_first("r B D", &[(VarId(0), VarId(0))]));
        assert!(!is_like_first("s B D", &[]));
        assert!(!is_like_first("r B A", &[]));
    }
}
