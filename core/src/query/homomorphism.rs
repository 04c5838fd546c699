//! Homomorphisms between sets of atoms, by backtracking.

use super::budget::Budget;
use super::ids::{VarId, VarSet};
use super::model::{Atom, Query};

/// Where a variable is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Image {
    Var(VarId),
    /// A column that the query never mentions: a variable that occurs nowhere else, and may be NULL.
    Unnamed {
        atom: usize,
        attribute: u32,
    },
}

/// A mapping of atoms and variables under which every row of an image satisfies the atom sent to it.
#[derive(Clone, Debug)]
pub struct Homomorphism {
    pub vars: Vec<Option<Image>>,
    /// For each atom, the position of its image among the targets.
    pub atoms: Vec<Option<usize>>,
}

pub struct Search<'a> {
    pub from: &'a Query,
    pub to: &'a Query,
    /// The atoms of `to` that may be images.
    pub targets: &'a [usize],
    pub budget: &'a mut Budget,
}

impl Search<'_> {
    /// Offers `accept` the homomorphisms of `atoms` that leave `fixed` in place, until it takes one.
    pub fn find(
        &mut self,
        atoms: &[usize],
        fixed: VarSet,
        accept: &mut dyn FnMut(&Homomorphism) -> bool,
    ) -> Option<Homomorphism> {
        let vars = (0..self.from.variables.len()).map(VarId).map(|var| fixed.contains(var).then_some(Image::Var(var)));
        let mut mapping = Homomorphism { vars: vars.collect(), atoms: vec![None; self.from.atoms.len()] };
        let order = self.most_constrained_first(atoms, fixed);
        self.extend(&order, &mut mapping, accept).then_some(mapping)
    }

    /// Keeps the first atom first, then takes the atom with the most variables already bound.
    fn most_constrained_first(&self, atoms: &[usize], mut bound: VarSet) -> Vec<usize> {
        let mut rest: Vec<_> = atoms.iter().map(|&atom| (atom, self.from.atoms[atom].vars())).collect();
        let mut order = vec![];
        let mut next = 0;
        while next < rest.len() {
            let (atom, vars) = rest.swap_remove(next);
            order.push(atom);
            bound |= vars;
            next = (0..rest.len()).max_by_key(|&i| (rest[i].1 & bound).len()).unwrap_or(0);
        }
        order
    }

    fn extend(
        &mut self,
        atoms: &[usize],
        mapping: &mut Homomorphism,
        accept: &mut dyn FnMut(&Homomorphism) -> bool,
    ) -> bool {
        let Some((&next, rest)) = atoms.split_first() else { return accept(mapping) };
        let atom = &self.from.atoms[next];
        for &target in self.targets {
            if !self.budget.spend(1) {
                return false;
            }
            let mut bound = VarSet::EMPTY;
            mapping.atoms[next] = Some(target);
            if self.unify(atom, target, mapping, &mut bound) && self.extend(rest, mapping, accept) {
                return true;
            }
            bound.iter().for_each(|var| mapping.vars[var] = None);
        }
        false
    }

    /// Sends `atom` to `target` if colours and earlier choices allow it, noting in `bound` the variables it binds.
    fn unify(&self, atom: &Atom, target: usize, mapping: &mut Homomorphism, bound: &mut VarSet) -> bool {
        let image = &self.to.atoms[target];
        let fits = atom.symbol.relation == image.symbol.relation
            && atom.symbol.colours.iter().all(|colour| image.symbol.colours.contains(colour));
        fits && atom.terms.iter().all(|term| {
            let (to, not_null) = match image.terms.iter().find(|other| other.attribute == term.attribute) {
                Some(other) => (Image::Var(other.var), self.to.variables[other.var].not_null),
                None => (Image::Unnamed { atom: target, attribute: term.attribute }, false),
            };
            if mapping.vars[term.var].is_none() {
                mapping.vars[term.var] = Some(to);
                *bound = bound.with(term.var);
            }
            mapping.vars[term.var] == Some(to) && (not_null || !self.from.variables[term.var].not_null)
        })
    }
}
