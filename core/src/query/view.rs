//! Stored views: tables that hold the answers of a query, and so can stand for part of another.
//!
//! A view applies wherever its definition maps into the query by a homomorphism. All cores of a query are isomorphic,
//! so trying every homomorphism into one core tries the view against each of them.

use super::budget::Budget;
use super::homomorphism::{Homomorphism, Image, Search};
use super::ids::{VarId, VarSet};
use super::model::{Atom, Query, Term};

#[derive(Clone, Debug)]
pub struct StoredView {
    /// The query whose answers are stored. It has no predicates.
    pub definition: Query,
    /// The stored table, over the free variables of the definition.
    pub table: Atom,
}

impl Query {
    /// The equivalent queries that use `view` once.
    ///
    /// The view's atom is implied by the atoms that its definition maps to, so adding it changes no answer. Where it
    /// implies them in turn, it replaces them.
    pub fn using(&self, view: &StoredView, budget: &mut Budget) -> Vec<Query> {
        let targets: Vec<usize> = (0..self.atoms.len()).collect();
        let atoms: Vec<usize> = (0..view.definition.atoms.len()).collect();
        let mut queries = vec![];
        Search { from: &view.definition, to: self, targets: &targets, budget }.find(&atoms, VarSet::EMPTY, &mut |m| {
            queries.push(self.with_view(view, m));
            queries.len() == MAX_PLACEMENTS
        });
        queries
    }

    fn with_view(&self, view: &StoredView, mapping: &Homomorphism) -> Query {
        let named = |term: &Term| image(mapping, term.var).map(|var| Term { var, ..*term });
        let stored = Atom { terms: view.table.terms.iter().filter_map(named).collect(), ..view.table.clone() };
        let mut query = self.clone();
        if self.is_implied(view, mapping, stored.vars()) {
            let others = self.atoms.iter().enumerate().filter(|(atom, _)| !mapping.atoms.contains(&Some(*atom)));
            query.atoms = others.map(|(_, atom)| atom.clone()).collect();
        }
        query.atoms.push(stored);
        query
    }

    /// Whether the image is a copy of the definition that the rest of the query sees only through `head`.
    fn is_implied(&self, view: &StoredView, mapping: &Homomorphism, head: VarSet) -> bool {
        let definition = &view.definition;
        let images: Vec<VarId> = definition.vars().iter().filter_map(|var| image(mapping, var)).collect();
        let inner = images.iter().copied().collect::<VarSet>() - head;
        let one_to_one = images.len() == (inner | (head & images.iter().copied().collect())).len();
        let same_nulls = definition.vars().iter().all(|var| match image(mapping, var) {
            Some(to) if inner.contains(to) => definition.variables[var].not_null == self.variables[to].not_null,
            _ => true,
        });
        let same_atoms = definition.atoms.iter().zip(&mapping.atoms).all(|(from, to)| {
            to.map(|to| &self.atoms[to]).is_some_and(|to| {
                let mentioned = |term: &Term| from.terms.iter().any(|own| own.attribute == term.attribute);
                !to.weighted && to.symbol == from.symbol && to.terms.iter().all(mentioned)
            })
        });
        let outside = self.atoms.iter().enumerate().filter(|(atom, _)| !mapping.atoms.contains(&Some(*atom)));
        let seen = self.pinned() | outside.map(|(_, atom)| atom.vars()).collect();
        one_to_one && same_nulls && same_atoms && !inner.meets(seen)
    }
}

/// The most places at which one view is tried.
const MAX_PLACEMENTS: usize = 16;

fn image(mapping: &Homomorphism, var: VarId) -> Option<VarId> {
    match mapping.vars[var]? {
        Image::Var(var) => Some(var),
        Image::Unnamed { .. } => None,
    }
}
