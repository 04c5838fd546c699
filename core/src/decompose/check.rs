//! The definition of a #-decomposition, restated as a check. Debug builds apply it to every decomposition made.

use super::decomposition::Decomposition;
use crate::query::{Hypergraph, VarSet};

/// The first condition that `decomposition` breaks, if any.
pub fn violation(graph: &Hypergraph, decomposition: &Decomposition) -> Option<&'static str> {
    let bags = &decomposition.bags;
    let covered = |edge: VarSet| bags.iter().any(|bag| edge.is_subset(bag.vars));
    let tree_edges = || bags.iter().flat_map(|bag| bag.children.iter().map(move |&child| (bag, &bags[child])));
    // The bags that hold a variable are connected exactly if they outnumber the tree edges between them by one.
    let connected = |var| {
        let edges = tree_edges().filter(|(parent, child)| (parent.vars & child.vars).contains(var)).count();
        bags.iter().filter(|bag| bag.vars.contains(var)).count() == edges + 1
    };
    let enforced =
        |atom| bags.iter().filter(|b| b.atoms.contains(&atom) && graph.atoms[atom].is_subset(b.vars)).count();
    let conditions = [
        (tree_edges().count() + 1 == bags.len(), "the bags form a tree"),
        (graph.edges().all(covered), "each hyperedge is within a bag"),
        (graph.frontiers().into_iter().all(covered), "each frontier is within a bag"),
        (graph.vars().iter().all(connected), "the bags of a variable are connected"),
        (bags.iter().all(|bag| bag.vars.is_subset(graph.vars())), "atoms cover each bag"),
        (graph.atom_ids().all(|atom| enforced(atom) == 1), "each atom is enforced once"),
        (tree_edges().all(|(parent, child)| child.separator == parent.vars & child.vars), "separators are shared"),
        (tree_edges().all(|(parent, child)| child.role <= parent.role), "free variables are eliminated last"),
    ];
    conditions.into_iter().find(|(holds, _)| !holds).map(|(_, condition)| condition)
}
