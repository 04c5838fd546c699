//! The rewrites that eliminate comparisons. Each leaves a query with the same count, so they can stop anywhere.

use itertools::Itertools;

use crate::decompose::decomposition::{Bag, Decomposition};
use crate::query::{AtomId, BagId, End, Hypergraph, PredicateId, Role, VarSet};

/// The most groups that pairs of rows are added up by. Each thread has a table of them, in cache.
pub const MAX_CELLS: usize = 1 << 16;

#[derive(Clone, Debug)]
pub struct Rewrite {
    pub atom: AtomId,
    /// The variables that the atom has by then.
    pub vars: VarSet,
    pub action: Action,
    /// The predicates that hold afterwards.
    pub predicates: Vec<PredicateId>,
    /// The variables of the atom that results.
    pub output: VarSet,
    /// Variables that are free afterwards. Those that were not before are fixed by those that were.
    pub promoted: VarSet,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Tests predicates on the rows of the atom, which has all their variables.
    Filter,
    /// Keeps the best value of an existential variable for each assignment to the others. Sound if every predicate on
    /// the variable is an inequality with this end: the best witness then satisfies whatever another one does.
    Prune(End),
    Fold(Fold),
}

/// Removes an atom, and leaves in its host what it contributes to each row there.
#[derive(Clone, Debug)]
pub struct Fold {
    pub host: AtomId,
    pub host_vars: VarSet,
    /// The variables of both.
    pub key: VarSet,
    /// Free variables of the atom that must outlast it. First, each row of the host is repeated for each of their
    /// assignments that its key has, and they join the key.
    pub spread: VarSet,
    pub folded: Folded,
}

/// What is computed of the rows that match a row of the host.
#[derive(Clone, Copy, Debug)]
pub enum Folded {
    /// Whether there is one. The atom's own variables are existential.
    Existence,
    /// The same, and the best of their values for inequalities with other atoms, which the host inherits.
    Best(End),
    /// Their weight. All variables of the atom and the host are free.
    Weight,
    /// The same, by testing each pair: the spread variables leave a key one row, so there is nothing to sort.
    Pairs,
    /// The number of their distinct assignments to `counted`. The other variables are existential, and their predicates
    /// are `first` and some with the end `second`.
    Distinct { counted: VarSet, first: PredicateId, second: End },
    /// Their weight and their values, which the key fixes.
    Values,
}

impl Rewrite {
    pub fn fold(&self) -> Option<&Fold> {
        if let Action::Fold(fold) = &self.action { Some(fold) } else { None }
    }

    /// The atom that the result takes the place of.
    pub fn target(&self) -> AtomId {
        self.fold().map_or(self.atom, |fold| fold.host)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Rewrites(pub Vec<Rewrite>);

impl Rewrites {
    pub fn leaves_atom(&self, atom: AtomId) -> bool {
        !self.folds().any(|(rewrite, _)| rewrite.atom == atom)
    }

    pub fn leaves_predicate(&self, predicate: PredicateId) -> bool {
        !self.0.iter().any(|rewrite| rewrite.predicates.contains(&predicate))
    }

    pub fn promoted(&self) -> VarSet {
        self.0.iter().map(|rewrite| rewrite.promoted).collect()
    }

    /// The query that is left of `graph`.
    pub fn remainder(&self, graph: &Hypergraph) -> Hypergraph {
        let mut vars = graph.atoms.clone();
        self.0.iter().for_each(|rewrite| vars[rewrite.target()] = rewrite.output);
        let atoms = graph.atom_ids().filter(|&atom| self.leaves_atom(atom)).map(|atom| vars[atom]).collect_vec();
        let predicates = graph.predicate_ids().filter(|&predicate| self.leaves_predicate(predicate));
        Hypergraph {
            predicates: predicates.map(|predicate| graph.predicates[predicate]).collect(),
            group: graph.group,
            counted: ((graph.counted | self.promoted()) - graph.group) & atoms.iter().copied().collect(),
            atoms,
        }
    }

    /// The bags that [`complete`](Self::complete) puts in front: one for each fold, in their order.
    pub fn bags(&self) -> usize {
        self.folds().count()
    }

    /// A decomposition of `graph`, from one of the remainder. Each folded atom is a bag below that of its host.
    pub fn complete(&self, graph: &Hypergraph, rest: Decomposition) -> Decomposition {
        let atoms = graph.atom_ids().filter(|&atom| self.leaves_atom(atom)).collect_vec();
        let predicates = graph.predicate_ids().filter(|&predicate| self.leaves_predicate(predicate)).collect_vec();
        let folded = self.folds().map(|(rewrite, fold)| Bag {
            vars: rewrite.vars,
            separator: fold.key,
            role: if matches!(fold.folded, Folded::Existence | Folded::Best(_)) {
                Role::Existential
            } else {
                Role::Counted
            },
            atoms: vec![rewrite.atom],
            predicates: rewrite.predicates.clone(),
            children: vec![],
        });
        let renumbered = rest.bags.into_iter().map(|bag| Bag {
            atoms: bag.atoms.iter().filter_map(|atom| atoms.get(atom.0).copied()).collect(),
            predicates: bag.predicates.iter().map(|&predicate| predicates[predicate]).collect(),
            children: bag.children.iter().map(|child| BagId(child.0 + self.bags())).collect(),
            ..bag
        });
        let mut whole = Decomposition { bags: folded.chain(renumbered).collect(), sorted: vec![], pruned: vec![] };
        let mut folds = (0..).map(BagId);
        for rewrite in &self.0 {
            let Some(bag) = whole.bags.iter_mut().find(|bag| bag.atoms.contains(&rewrite.target())) else { continue };
            bag.vars |= rewrite.fold().map_or(rewrite.vars, |fold| fold.host_vars);
            match rewrite.action {
                Action::Filter => bag.predicates.extend(&rewrite.predicates),
                Action::Prune(end) => whole.pruned.push(end),
                Action::Fold(Fold { folded, .. }) => {
                    bag.children.extend(folds.next());
                    whole.sorted.extend(rewrite.predicates.iter().filter(|_| !matches!(folded, Folded::Pairs)));
                }
            }
        }
        whole
    }

    fn folds(&self) -> impl Iterator<Item = (&Rewrite, &Fold)> {
        self.0.iter().filter_map(|rewrite| Some((rewrite, rewrite.fold()?)))
    }
}
