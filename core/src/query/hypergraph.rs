//! The shape of a query: all that a decomposition depends on.

use serde::{Deserialize, Serialize};

use super::ids::{AtomId, PredicateId, VarId, VarSet};

/// What a query does with a variable. Variables are eliminated in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// Some value must exist.
    Existential,
    /// Each value makes another answer.
    Counted,
    /// Each value makes another output row.
    Group,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hypergraph {
    pub atoms: Vec<VarSet>,
    /// Hyperedges that a bag must contain, but that supply no values and so cannot cover one.
    pub predicates: Vec<VarSet>,
    pub group: VarSet,
    pub counted: VarSet,
}

impl Hypergraph {
    pub fn vars(&self) -> VarSet {
        self.atoms.iter().copied().collect()
    }

    pub fn free(&self) -> VarSet {
        self.group | self.counted
    }

    pub fn existential(&self) -> VarSet {
        self.vars() - self.free()
    }

    /// Whether any edge is left by the GYO reduction, which removes those whose shared variables one other edge has.
    pub fn is_cyclic(&self) -> bool {
        let mut edges: Vec<VarSet> = self.edges().collect();
        let is_ear = |edges: &[VarSet], own: usize| {
            let mut others = edges[..own].iter().chain(&edges[own + 1..]).copied();
            let shared = edges[own] & others.clone().collect();
            shared.is_empty() || others.any(|other| shared.is_subset(other))
        };
        while let Some(ear) = (0..edges.len()).rfind(|&own| is_ear(&edges, own)) {
            edges.remove(ear);
        }
        !edges.is_empty()
    }

    pub fn role(&self, var: VarId) -> Role {
        if self.group.contains(var) {
            Role::Group
        } else if self.counted.contains(var) {
            Role::Counted
        } else {
            Role::Existential
        }
    }

    /// Those of `vars` that have the given role.
    pub fn with_role(&self, vars: VarSet, role: Role) -> VarSet {
        match role {
            Role::Group => vars & self.group,
            Role::Counted => vars & self.counted,
            Role::Existential => vars - self.free(),
        }
    }

    pub fn atom_ids(&self) -> impl Iterator<Item = AtomId> + Clone + use<> {
        (0..self.atoms.len()).map(AtomId)
    }

    pub fn predicate_ids(&self) -> impl Iterator<Item = PredicateId> + use<> {
        (0..self.predicates.len()).map(PredicateId)
    }

    pub fn edges(&self) -> impl Iterator<Item = VarSet> + Clone + '_ {
        self.atoms.iter().chain(&self.predicates).copied()
    }

    /// The paper's Q[S̄]: the same hypergraph with more of its variables free.
    pub fn promote(&self, promoted: VarSet) -> Self {
        Self { counted: self.counted | promoted, ..self.clone() }
    }

    /// The variables outside `vars` that share a hyperedge with one inside.
    pub fn neighbours(&self, vars: VarSet) -> VarSet {
        self.edges().filter(|edge| edge.meets(vars)).collect::<VarSet>() - vars
    }

    /// The connected components of the hypergraph restricted to `vars`.
    pub fn components(&self, mut vars: VarSet) -> Vec<VarSet> {
        let mut components = vec![];
        while let Some(seed) = vars.first() {
            let (mut component, mut before) = (VarSet::of(seed), VarSet::EMPTY);
            while component != before {
                before = component;
                for edge in self.edges() {
                    if edge.meets(component) {
                        component |= edge & vars;
                    }
                }
            }
            vars = vars - component;
            components.push(component);
        }
        components
    }
}
