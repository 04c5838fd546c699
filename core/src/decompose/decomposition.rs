//! The tree of bags, and how an order of the variables makes one.

use super::cover::edge_cover;
use crate::query::{AtomId, BagId, End, Hypergraph, PredicateId, Role, VarId, VarSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bag {
    /// The paper's χ.
    pub vars: VarSet,
    /// The variables shared with the parent. The others are eliminated here.
    pub separator: VarSet,
    /// The role of the eliminated variables.
    pub role: Role,
    /// The atoms and predicates that are enforced here. Each is in exactly one bag.
    pub atoms: Vec<AtomId>,
    pub predicates: Vec<PredicateId>,
    pub children: Vec<BagId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decomposition {
    /// Children come before their parents, so the root is last.
    pub bags: Vec<Bag>,
    /// The comparisons that are eliminated by sorting. Their ends are in a bag and its parent, not both in one.
    pub sorted: Vec<PredicateId>,
    /// The existential variables of which only the best values are kept.
    pub pruned: Vec<End>,
}

impl Decomposition {
    /// Eliminates the variables in `order`, which must take them by ascending [`Role`].
    pub fn from_order(graph: &Hypergraph, order: &[VarId]) -> Self {
        let mut atoms: Vec<AtomId> = graph.atom_ids().collect();
        let mut predicates: Vec<PredicateId> = graph.predicate_ids().collect();
        let mut forest: Vec<Tree> = vec![];
        for &var in order {
            let atoms: Vec<_> = atoms.extract_if(.., |atom| graph.atoms[*atom].contains(var)).collect();
            let predicates: Vec<_> = predicates.extract_if(.., |p| graph.predicates[*p].contains(var)).collect();
            let children: Vec<_> = forest.extract_if(.., |tree| tree.bag.separator.contains(var)).collect();
            let vars = atoms.iter().map(|&atom| graph.atoms[atom]).collect::<VarSet>()
                | predicates.iter().map(|&predicate| graph.predicates[predicate]).collect()
                | children.iter().map(|child| child.bag.separator).collect();
            let (separator, role) = (vars.without(var), graph.role(var));
            forest.push(Tree::new(Bag { vars, separator, role, atoms, predicates, children: vec![] }, children));
        }
        if forest.len() != 1 || !atoms.is_empty() || !predicates.is_empty() {
            let (vars, separator) = (VarSet::EMPTY, VarSet::EMPTY);
            let bag = Bag { vars, separator, role: Role::Group, atoms, predicates, children: vec![] };
            forest = vec![Tree { bag, children: forest }];
        }
        let mut decomposition = Self { bags: vec![], sorted: vec![], pruned: vec![] };
        decomposition.push(forest.remove(0));
        decomposition
    }

    pub fn root(&self) -> BagId {
        BagId(self.bags.len() - 1)
    }

    /// The most atoms that it takes to cover a bag.
    pub fn width(&self, graph: &Hypergraph) -> usize {
        self.bags.iter().map(|bag| edge_cover(&graph.atoms, bag.vars).len()).max().unwrap_or(0).max(1)
    }

    /// Forgets the atoms after the first `count`: those that an engine added to the query's own.
    pub fn keep_atoms(&mut self, count: usize) {
        self.bags.iter_mut().for_each(|bag| bag.atoms.retain(|atom| atom.0 < count));
    }

    fn push(&mut self, Tree { mut bag, children }: Tree) -> BagId {
        bag.children = children.into_iter().map(|child| self.push(child)).collect();
        self.bags.push(bag);
        self.root()
    }
}

struct Tree {
    bag: Bag,
    children: Vec<Tree>,
}

impl Tree {
    /// Puts `bag` above `children`, merged into one of them if that one has all its variables and the same role.
    fn new(mut bag: Bag, mut children: Vec<Tree>) -> Self {
        let absorbs = |child: &Tree| child.bag.role == bag.role && child.bag.separator == bag.vars;
        if let Some(child) = children.iter().rposition(absorbs).map(|position| children.remove(position)) {
            bag.vars = child.bag.vars;
            bag.atoms.extend(child.bag.atoms);
            bag.predicates.extend(child.bag.predicates);
            children.extend(child.children);
        }
        Self { bag, children }
    }
}
