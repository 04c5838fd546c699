//! Optimal #_b decompositions: the least width at which some set of promoted variables has a small degree, and the
//! least degree at that width.
//!
//! The views are the joins of up to k atoms, priced by their degree: the most assignments to the promoted variables of
//! the bag that go with one assignment to the free variables of the view. A view may have more atoms than the bag
//! needs, which is how a wider bag lowers the degree.

use hashbrown::HashMap;
use itertools::Itertools;

use super::cover::edge_cover;
use super::hybrid::determined;
use super::tree_projection::tree_projection;
use super::widths::{Width, narrowest, sharp_width};
use crate::query::{AtomId, Budget, Hypergraph, VarSet};

/// Steps for the whole search.
const BUDGET: usize = 300_000;
/// What reading the data once costs, in steps.
const MEASUREMENT: usize = 1_000;

#[derive(Clone, Debug)]
pub struct HybridWidth {
    pub width: Width<usize>,
    pub degree: Width<usize>,
    pub promoted: VarSet,
}

/// Measures the degree of `to` given `from` in the join of some atoms, or declines because that would take too long.
pub type MeasureDegree<'a> = dyn FnMut(&[AtomId], VarSet, VarSet) -> Option<usize> + 'a;

pub fn hybrid_width(graph: &Hypergraph, max_degree: usize, measure: &mut MeasureDegree<'_>) -> HybridWidth {
    let mut budget = Budget::new(BUDGET);
    let mut degrees = Degrees { graph, measure, known: HashMap::new(), declined: false };
    let sharp = sharp_width(graph);
    // Promoting nothing has degree 1 at the #-hypertree width, and promoting anything leaves the hypergraph to cover.
    let floor = sharp_width(&Hypergraph { group: VarSet::EMPTY, counted: VarSet::EMPTY, ..graph.clone() });
    for width in floor.value..sharp.value {
        if let Some((promoted, degree)) = degrees.least(width, max_degree, &mut budget) {
            let proven = floor.proven && !budget.exhausted() && !degrees.declined;
            let width = Width { value: width, proven: proven || width == floor.value && floor.proven };
            return HybridWidth { width, degree: Width { value: degree, proven: proven || degree == 1 }, promoted };
        }
    }
    let proven = sharp.proven && floor.proven && !budget.exhausted() && !degrees.declined;
    HybridWidth {
        width: Width { value: sharp.value, proven },
        degree: Width { value: 1, proven: true },
        promoted: VarSet::EMPTY,
    }
}

struct Degrees<'a, 'm> {
    graph: &'a Hypergraph,
    measure: &'a mut MeasureDegree<'m>,
    known: HashMap<(Vec<AtomId>, VarSet), Option<usize>>,
    declined: bool,
}

impl Degrees<'_, '_> {
    /// The promoted variables that give the least degree at `width`, if it is at most `max_degree`.
    fn least(&mut self, width: usize, max_degree: usize, budget: &mut Budget) -> Option<(VarSet, usize)> {
        let graph = self.graph;
        let Ok(keyed) = determined(graph, |atom, _, var| {
            Ok::<_, std::convert::Infallible>(self.degree(&[atom], VarSet::of(var), budget) == Some(1))
        });
        let mut best = self.with_promoted(keyed, width, max_degree, budget);
        if best.as_ref().is_some_and(|best| best.1 == 1) {
            return best;
        }
        // A variable is in some bag, so it cannot be promoted if it exceeds the degree in every view on its own.
        let small = |var: &_| self.price(VarSet::of(*var), VarSet::of(*var), width, budget) <= max_degree as f64;
        let eligible: Vec<_> = graph.existential().iter().filter(small).collect();
        let all: VarSet = eligible.iter().copied().collect();
        let subsets = eligible.into_iter().powerset().map(|subset| all - subset.into_iter().collect());
        for promoted in subsets {
            let bound = best.as_ref().map_or(max_degree, |best| best.1 - 1);
            if bound == 0 || !budget.spend(graph.atoms.len()) {
                break;
            }
            best = self.with_promoted(promoted, width, bound, budget).or(best);
        }
        best
    }

    fn with_promoted(
        &mut self,
        promoted: VarSet,
        width: usize,
        max_degree: usize,
        budget: &mut Budget,
    ) -> Option<(VarSet, usize)> {
        let graph = self.graph.promote(promoted);
        if graph.frontiers().into_iter().any(|frontier| edge_cover(&graph.atoms, frontier).len() > width) {
            return None;
        }
        let start = Some(narrowest(&graph, budget)).filter(|start| start.price <= width as f64)?;
        let best = tree_projection(&graph, start.order, &mut |bag, b| self.price(bag, promoted, width, b), budget);
        (best.price <= max_degree as f64).then(|| (promoted, best.price.max(1.0) as usize))
    }

    /// The least degree of a view of at most `width` atoms that contains `bag`.
    fn price(&mut self, bag: VarSet, promoted: VarSet, width: usize, budget: &mut Budget) -> f64 {
        let graph = self.graph;
        let needed = edge_cover(&graph.atoms, bag).len();
        if needed > width {
            return f64::INFINITY;
        }
        if !bag.meets(promoted) {
            return 1.0;
        }
        let mut least = f64::INFINITY;
        let near = graph.atom_ids().filter(|&atom| graph.atoms[atom].meets(bag | graph.neighbours(bag)));
        for view in (needed..=width).flat_map(|size| near.clone().combinations(size)) {
            if least == 1.0 || !budget.spend(1) {
                break;
            }
            if bag.is_subset(view.iter().map(|&atom| graph.atoms[atom]).collect()) {
                least = least.min(self.degree(&view, bag & promoted, budget).map_or(f64::INFINITY, |d| d as f64));
            }
        }
        least
    }

    fn degree(&mut self, view: &[AtomId], of: VarSet, budget: &mut Budget) -> Option<usize> {
        let free = view.iter().map(|&atom| self.graph.atoms[atom]).collect::<VarSet>() & self.graph.free();
        let degree = *self.known.entry((view.to_vec(), of)).or_insert_with(|| {
            budget.spend(MEASUREMENT).then(|| (self.measure)(view, free, of)).flatten().map(|degree| degree.max(1))
        });
        self.declined |= degree.is_none();
        degree
    }
}
