//! The choice of a #-hypertree decomposition. Width bounds the worst case; among the candidates, cost decides.

use std::cmp::Reverse;

use itertools::Itertools;

use super::cost::Statistics;
use super::decomposition::Decomposition;
use super::greedy::greedy_order;
use super::schedule::{Method, Step};
use super::widths::narrowest;
use crate::query::{Budget, Hypergraph, VarId, VarSet};

/// Steps for the search for the narrowest decomposition.
const SEARCH_BUDGET: usize = 4_000;
/// The number of variables to try as the pivot, times the number of atoms.
const PIVOT_BUDGET: usize = 64;

/// The limits within which decompositions are searched.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Limits {
    pub max_width: usize,
    pub max_degree: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self { max_width: 16, max_degree: 64 };
}

#[derive(Clone, Debug)]
pub struct Structural {
    pub decomposition: Decomposition,
    pub root: Step,
    /// Whether the search ran out of budget, so that a narrower decomposition may exist.
    pub cut_short: bool,
}

impl Structural {
    fn new(graph: &Hypergraph, statistics: &Statistics, order: &[VarId]) -> Self {
        let decomposition = Decomposition::from_order(graph, order);
        #[cfg(debug_assertions)]
        assert_eq!(super::check::violation(graph, &decomposition), None);
        Self { root: Step::schedule(graph, &decomposition, statistics), decomposition, cut_short: false }
    }
}

/// A plan of nothing but scans, if there is one. No statistics could improve on it by much.
pub fn linear(graph: &Hypergraph, statistics: &Statistics) -> Option<Structural> {
    Some(Structural::new(graph, statistics, &greedy_order(graph, statistics, None)))
        .filter(|plan| plan.root.is_linear())
}

/// The cheapest candidate within `limits.max_width`, or the narrowest one if none is within it.
pub fn structural(graph: &Hypergraph, statistics: &Statistics, limits: Limits) -> Structural {
    let _span = tracing::debug_span!("decompose").entered();
    let mut orders = vec![greedy_order(graph, statistics, None)];
    let first = Structural::new(graph, statistics, &orders[0]);
    if first.root.is_linear() {
        return first;
    }
    let pivots = joined_vars(&first.root).iter().sorted_by_key(|&var| Reverse(graph.role(var)));
    let pivots = pivots.take((PIVOT_BUDGET / graph.atoms.len()).clamp(1, 8));
    orders.extend(pivots.map(|pivot| greedy_order(graph, statistics, Some(pivot))));
    let mut budget = Budget::new(SEARCH_BUDGET);
    orders.push(narrowest(graph, &mut budget).order);

    let others = orders.iter().unique().skip(1).map(|order| Structural::new(graph, statistics, order));
    let rank = |plan: &Structural| {
        let fits = graph.atoms.len() <= limits.max_width;
        (if fits { 0 } else { plan.decomposition.width(graph).max(limits.max_width) }, plan.root.cost())
    };
    let ranked = others.map(|plan| (rank(&plan), plan));
    let (_, best) = ranked.fold((rank(&first), first), |best, next| if next.0 < best.0 { next } else { best });
    Structural { cut_short: budget.exhausted(), ..best }
}

fn joined_vars(step: &Step) -> VarSet {
    let own = if step.method == Method::Scan { VarSet::EMPTY } else { step.vars };
    own | step.children.iter().map(joined_vars).collect()
}
