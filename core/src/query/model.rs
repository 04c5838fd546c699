//! Variables, atoms and the query that they make.

use serde::{Deserialize, Serialize};

use super::hypergraph::{Hypergraph, Role};
use super::ids::{ColumnId, TableId, VarId, VarSet};
use super::predicate::Predicate;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Variable {
    /// The first column that was bound to it, as the user spelled it.
    pub name: String,
    pub role: Role,
    /// NULL is a value like any other, unless this rules it out. A join on `=` sets it.
    pub not_null: bool,
}

/// A column of an atom, bound to a variable.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Term {
    /// Where the values are loaded from.
    pub column: ColumnId,
    /// The column within the atom's [`Symbol`]: equal for the same expression over the same table.
    pub attribute: u32,
    pub var: VarId,
}

/// The relation symbol of an atom. Its filters are colours: an atom holds a subset of the rows of any atom of the
/// same relation whose colours are a subset of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Symbol {
    pub relation: u32,
    pub colours: Vec<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Atom {
    pub name: String,
    pub table: TableId,
    pub symbol: Symbol,
    pub terms: Vec<Term>,
    /// Whether duplicate rows count. No variable of a weighted atom is existential.
    pub weighted: bool,
}

impl Atom {
    pub fn vars(&self) -> VarSet {
        self.terms.iter().map(|term| term.var).collect()
    }
}

/// What is computed over the answers of each group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Measure {
    Count,
    /// The count, and the sum of a variable.
    Sum(VarId),
    Min(VarId),
    Max(VarId),
}

impl Measure {
    pub fn var(self) -> Option<VarId> {
        match self {
            Self::Count => None,
            Self::Sum(var) | Self::Min(var) | Self::Max(var) => Some(var),
        }
    }

    pub fn rename(self, new: impl Fn(VarId) -> VarId) -> Self {
        match self {
            Self::Count => Self::Count,
            Self::Sum(var) => Self::Sum(new(var)),
            Self::Min(var) => Self::Min(new(var)),
            Self::Max(var) => Self::Max(new(var)),
        }
    }
}

/// A declared functional dependency. Nothing enforces it, so it may guide a plan but never decides a count.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Dependency {
    pub from: VarSet,
    pub to: VarSet,
    /// The table in which `from` is unique, if it is a key.
    pub key_of: Option<TableId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub variables: Vec<Variable>,
    pub atoms: Vec<Atom>,
    pub predicates: Vec<Predicate>,
    pub measure: Measure,
    /// Counted variables whose value says how many answers a row stands for.
    pub multipliers: Vec<VarId>,
    pub dependencies: Vec<Dependency>,
}

impl Query {
    /// The variables that occur in atoms and have the role.
    pub fn with_role(&self, role: Role) -> VarSet {
        self.vars().iter().filter(|&var| self.variables[var].role == role).collect()
    }

    pub fn vars(&self) -> VarSet {
        self.atoms.iter().map(Atom::vars).collect()
    }

    pub fn free(&self) -> VarSet {
        self.vars() - self.with_role(Role::Existential)
    }

    /// The columns that are bound to any of `vars`.
    pub fn columns_of(&self, vars: VarSet) -> Vec<(TableId, ColumnId)> {
        let terms = self.atoms.iter().flat_map(|atom| atom.terms.iter().map(|term| (atom.table, term)));
        terms.filter(|(_, term)| vars.contains(term.var)).map(|(table, term)| (table, term.column)).collect()
    }

    /// The variables that something other than an atom refers to.
    pub fn pinned(&self) -> VarSet {
        self.free() | self.tested()
    }

    /// Whether an inequality compares the variables of different atoms.
    pub fn has_inequalities(&self) -> bool {
        let mut inequalities = self.predicates.iter().filter_map(|predicate| predicate.condition.inequality());
        inequalities.any(|own| !self.atoms.iter().any(|atom| own.vars().is_subset(atom.vars())))
    }

    fn tested(&self) -> VarSet {
        self.predicates.iter().map(Predicate::vars).chain(self.measure.var().map(VarSet::of)).collect()
    }

    /// The variables whose values matter. Of the others, which one atom has to itself, at most NULL does: an existential
    /// one is projected away, and a weighted atom counts its rows whatever they hold.
    pub fn valued(&self) -> VarSet {
        let weighted: VarSet = self.atoms.iter().filter(|atom| atom.weighted).map(Atom::vars).collect();
        let (mut seen, mut valued) =
            (VarSet::EMPTY, self.tested() | (self.free() - weighted) | self.with_role(Role::Group));
        for term in self.atoms.iter().flat_map(|atom| &atom.terms) {
            valued |= seen & VarSet::of(term.var);
            seen = seen.with(term.var);
        }
        valued | self.multipliers.iter().copied().collect()
    }

    /// The hypergraph of the variables whose values matter.
    pub fn hypergraph(&self) -> Hypergraph {
        let kept = self.valued();
        let mut graph = self.full_hypergraph();
        graph.atoms.iter_mut().chain([&mut graph.counted]).for_each(|vars| *vars = *vars & kept);
        if matches!(self.measure, Measure::Min(_) | Measure::Max(_)) {
            // An extreme is the same however often a value is seen, so there are no duplicates to remove.
            graph.counted = kept - graph.group;
        }
        graph
    }

    /// The hypergraph with every variable, as the paper draws it.
    pub fn full_hypergraph(&self) -> Hypergraph {
        Hypergraph {
            atoms: self.atoms.iter().map(Atom::vars).collect(),
            predicates: self.predicates.iter().map(Predicate::vars).collect(),
            group: self.with_role(Role::Group),
            counted: self.with_role(Role::Counted),
        }
    }
}
