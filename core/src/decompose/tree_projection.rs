//! The search for a tree projection with respect to a view set.
//!
//! A view set is a function that prices a bag by the best view that contains it: the number of atoms it takes, their
//! fractional cover, or the degree of their join. It must not price a subset of a bag higher than the bag. The search
//! minimises the price of the dearest bag.
//!
//! It works top down. Of a connected component of variables, one is eliminated last; its bag is that variable and the
//! component's neighbours, and what remains of the component falls into smaller ones.

use hashbrown::{HashMap, HashSet};

use crate::query::{Budget, Hypergraph, Role, VarId, VarSet};

pub struct TreeProjection {
    pub order: Vec<VarId>,
    pub price: f64,
}

/// Improves on the elimination order `start` until no better one exists or the budget ends.
pub fn tree_projection(
    graph: &Hypergraph,
    start: Vec<VarId>,
    views: &mut dyn FnMut(VarSet, &mut Budget) -> f64,
    budget: &mut Budget,
) -> TreeProjection {
    let mut search =
        OrderSearch { graph, views, budget, prices: HashMap::new(), dead_ends: HashSet::new(), limit: 0.0 };
    let mut best = TreeProjection { price: search.dearest_bag(&start), order: start };
    // Every decomposition has a bag around each frontier and each hyperedge.
    let forced = graph.frontiers().into_iter().chain(graph.edges());
    let floor = forced.map(|bag| search.price(bag)).fold(0.0, f64::max);
    while best.price > floor {
        search.limit = best.price;
        let mut order = vec![];
        if !search.eliminate_all(graph.vars(), &mut order) {
            break;
        }
        best = TreeProjection { price: search.dearest_bag(&order), order };
    }
    best.order.sort_by_key(|&var| graph.role(var));
    best
}

struct OrderSearch<'a> {
    graph: &'a Hypergraph,
    views: &'a mut dyn FnMut(VarSet, &mut Budget) -> f64,
    budget: &'a mut Budget,
    prices: HashMap<VarSet, f64>,
    /// Components that cannot be eliminated below the limit. The limit only falls, so they stay dead.
    dead_ends: HashSet<VarSet>,
    /// Every bag must cost less than this.
    limit: f64,
}

impl OrderSearch<'_> {
    fn price(&mut self, bag: VarSet) -> f64 {
        *self.prices.entry(bag).or_insert_with(|| (self.views)(bag, self.budget))
    }

    fn dearest_bag(&mut self, order: &[VarId]) -> f64 {
        let mut edges: Vec<VarSet> = self.graph.edges().collect();
        let mut dearest = 0.0;
        for &var in order {
            let bag: VarSet = edges.extract_if(.., |edge| edge.contains(var)).collect();
            edges.push(bag.without(var));
            dearest = self.price(bag).max(dearest);
        }
        dearest
    }

    fn eliminate_all(&mut self, vars: VarSet, order: &mut Vec<VarId>) -> bool {
        let graph = self.graph;
        let parts: Vec<_> = graph.components(vars).into_iter().map(|part| (part, graph.neighbours(part))).collect();
        parts.iter().all(|&(part, around)| !self.dead_ends.contains(&part) && self.price(around) < self.limit)
            && parts.into_iter().all(|(part, around)| self.eliminate(part, around, order))
    }

    /// Appends an order for `component`, whose neighbours are `around`, if one stays below the limit.
    fn eliminate(&mut self, component: VarSet, around: VarSet, order: &mut Vec<VarId>) -> bool {
        let role = component.iter().map(|var| self.graph.role(var)).max().unwrap_or(Role::Existential);
        let before = order.len();
        for last in self.graph.with_role(component, role).iter() {
            if !self.budget.spend(1 + self.graph.atoms.len() / 4) {
                return false;
            }
            if self.price(around.with(last)) < self.limit && self.eliminate_all(component.without(last), order) {
                order.push(last);
                return true;
            }
            order.truncate(before);
        }
        self.dead_ends.insert(component);
        false
    }
}
