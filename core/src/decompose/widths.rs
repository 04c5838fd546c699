//! The width measures of the paper, each one search with another view set.

use super::cost::Statistics;
use super::cover::{fractional_cover, smallest_cover};
use super::greedy::greedy_order;
use super::tree_projection::{TreeProjection, tree_projection};
use crate::query::{Budget, Hypergraph, Query, VarSet};

/// Steps for each search made only to report a width.
const REPORT_BUDGET: usize = 400_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Width<T> {
    pub value: T,
    /// False if the search ran out of budget, so that the true value may be better.
    pub proven: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Widths {
    /// The generalized hypertree width of the query as written.
    pub hypertree: Width<usize>,
    /// The quantified star size of the query as written.
    pub star_size: Width<usize>,
    pub sharp: Width<usize>,
    pub fractional: Width<f64>,
}

impl Widths {
    pub fn new(query: &Query, core: &Query) -> Self {
        let written = query.full_hypergraph();
        let boolean = Hypergraph { group: VarSet::EMPTY, counted: VarSet::EMPTY, ..query.hypergraph() };
        let graph = core.hypergraph();
        let fractional = |bag: VarSet, budget: &mut Budget| {
            budget.spend(20 * bag.len());
            fractional_cover(graph.atoms.iter().map(|&atom| (atom, 1.0)), bag)
        };
        Self {
            hypertree: sharp_width(&boolean),
            star_size: within_budget(|budget| written.star_size(budget)),
            sharp: sharp_width(&graph),
            fractional: within_budget(|budget| {
                let start = narrowest(&graph, budget).order;
                tree_projection(&graph, start, &mut { fractional }, budget).price.max(1.0)
            }),
        }
    }
}

/// The least width of a decomposition that covers the frontiers too.
pub fn sharp_width(graph: &Hypergraph) -> Width<usize> {
    within_budget(|budget| narrowest(graph, budget).price.max(1.0) as usize)
}

/// The tree projection with respect to the sets of k atoms, for the least k.
pub(super) fn narrowest(graph: &Hypergraph, budget: &mut Budget) -> TreeProjection {
    let start = greedy_order(graph, &Statistics::uniform(graph), None);
    tree_projection(graph, start, &mut |bag, budget| smallest_cover(&graph.atoms, bag, budget).len() as f64, budget)
}

fn within_budget<T>(search: impl FnOnce(&mut Budget) -> T) -> Width<T> {
    let mut budget = Budget::new(REPORT_BUDGET);
    Width { value: search(&mut budget), proven: !budget.exhausted() }
}
