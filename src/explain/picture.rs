//! A decomposition in the names of its query.

use itertools::{Either, Itertools};
use sharpcq_core::decompose::{Bag, Decomposition, edge_cover};
use sharpcq_core::query::{AtomId, PredicateId, Query, VarSet};

/// A decomposition of a query, with some variables promoted.
pub struct Picture<'a> {
    pub query: &'a Query,
    pub decomposition: &'a Decomposition,
    pub promoted: VarSet,
}

/// In the order in which the query's tables bring the variables in.
pub fn names(query: &Query, vars: VarSet) -> Vec<&str> {
    let mentions = query.atoms.iter().flat_map(|atom| &atom.terms).map(|term| term.var).chain(vars.iter());
    mentions.filter(|&var| vars.contains(var)).unique().map(|var| query.variables[var].name.as_str()).collect()
}

pub fn braced(query: &Query, vars: VarSet) -> String {
    format!("{{{}}}", names(query, vars).join(", "))
}

impl Picture<'_> {
    pub fn atom_names(&self, atoms: &[AtomId]) -> Vec<&str> {
        atoms.iter().sorted().map(|&atom| self.query.atoms[atom].name.as_str()).collect()
    }

    /// The paper's λ: the fewest atoms that have all variables of the bag, its own atoms where there is a choice.
    pub fn cover(&self, bag: &Bag) -> Vec<&str> {
        let order = bag.atoms.iter().copied().chain((0..self.query.atoms.len()).map(AtomId)).collect_vec();
        let cover = edge_cover(&order.iter().map(|&atom| self.query.atoms[atom].vars()).collect_vec(), bag.vars);
        self.atom_names(&cover.into_iter().map(|position| order[position]).collect_vec())
    }

    /// The atoms and predicates that the bag enforces.
    pub fn enforced(&self, bag: &Bag) -> Vec<&str> {
        let predicates = bag.predicates.iter().map(|&predicate| self.query.predicates[predicate].name.as_str());
        self.atom_names(&bag.atoms).into_iter().chain(predicates).collect()
    }

    /// The inequalities that sorting eliminates, and those that are tested on each pair of rows.
    pub fn comparisons(&self) -> (Vec<&str>, Vec<&str>) {
        let inequalities =
            self.query.predicates.iter().zip(0..).filter(|(own, _)| own.condition.inequality().is_some());
        inequalities.partition_map(|(own, id)| match self.decomposition.sorted.contains(&PredicateId(id)) {
            true => Either::Left(own.name.as_str()),
            false => Either::Right(own.name.as_str()),
        })
    }

    pub fn frontiers(&self) -> Vec<VarSet> {
        self.query.full_hypergraph().promote(self.promoted).frontiers()
    }

    pub fn width(&self) -> usize {
        self.decomposition.width(&self.query.hypergraph())
    }
}
