//! Elimination orders in polynomial time: always the variable that is cheapest now.

use super::cost::{Sketch, Statistics};
use crate::query::{Hypergraph, MAX_VARIABLES, Role, VarId, VarSet};

/// What kind of step eliminating a variable is. Any step of an earlier kind is preferred, whatever its cost.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Kind {
    /// One relation covers the bag. Taking these first finds width 1 whenever there is a decomposition of width 1.
    Covered,
    /// The result has one variable, or can be streamed for one value of the pivot at a time.
    Streamed,
    Stored,
    /// The pivot itself, which results can be streamed on only while it lasts.
    Pivot,
}

#[derive(Clone, Copy)]
struct Elimination {
    kind: Kind,
    work: f64,
    result: Sketch,
}

/// An order of all variables, working outwards from `pivot` if there is one.
pub fn greedy_order(graph: &Hypergraph, statistics: &Statistics, pivot: Option<VarId>) -> Vec<VarId> {
    let mut state =
        State { statistics, pivot, relations: statistics.sketches(graph), predicates: graph.predicates.clone() };
    let mut known: Vec<Option<Elimination>> = vec![None; MAX_VARIABLES];
    let mut order = vec![];
    for role in [Role::Existential, Role::Counted, Role::Group] {
        let mut open = graph.with_role(graph.vars(), role);
        loop {
            let candidates = open.iter().map(|var| (var, *known[var].get_or_insert_with(|| state.assess(var))));
            let cheapest = candidates.reduce(|a, b| if (b.1.kind, b.1.work) < (a.1.kind, a.1.work) { b } else { a });
            let Some((var, Elimination { result, .. })) = cheapest else { break };
            state.relations.retain(|relation| !relation.vars.contains(var));
            state.predicates.retain(|predicate| !predicate.contains(var));
            state.relations.push(result);
            result.vars.iter().for_each(|neighbour| known[neighbour] = None);
            open = open.without(var);
            order.push(var);
        }
    }
    order
}

struct State<'a> {
    statistics: &'a Statistics,
    pivot: Option<VarId>,
    relations: Vec<Sketch>,
    predicates: Vec<VarSet>,
}

impl State<'_> {
    fn assess(&self, var: VarId) -> Elimination {
        let edges = self.relations.iter().map(|relation| relation.vars).chain(self.predicates.iter().copied());
        let bag: VarSet = edges.filter(|edge| edge.contains(var)).collect();
        let separator = bag.without(var);
        let inputs = self.relations.iter().filter(|input| input.vars.contains(var) || (input.vars & bag).len() > 1);
        let inputs: Vec<Sketch> = inputs.copied().collect();
        let (kind, work) = match inputs.iter().find(|input| bag.is_subset(input.vars)) {
            Some(cover) => (Kind::Covered, cover.rows),
            None => {
                let kind = match self.pivot {
                    Some(pivot) if pivot == var => Kind::Pivot,
                    Some(pivot) if separator.len() > 1 && !separator.contains(pivot) => Kind::Stored,
                    _ => Kind::Streamed,
                };
                (kind, self.statistics.join(&inputs, bag))
            }
        };
        Elimination {
            kind,
            work,
            result: Sketch { vars: separator, rows: self.statistics.projection(work, separator) },
        }
    }
}
