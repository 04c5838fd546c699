//! Queries and decompositions in the user's own names: as text for EXPLAIN, and as rows, JSON and Graphviz for
//! `sharpcq_explain`.

mod dot;
mod json;
mod row;
mod text;

use std::convert::Infallible;

use itertools::Itertools;
pub use row::{Row, SCHEMA, Verdict, to_batch};
pub use text::describe;

use crate::decompose::{Bag, Decomposition, Degree, determined, edge_cover, hybrid, structural};
use crate::engine::Method;
use crate::plan::Spec;
use crate::query::{AtomId, Query, VarSet};

/// A decomposition of a query, with some variables promoted.
struct Picture<'a> {
    query: &'a Query,
    decomposition: &'a Decomposition,
    promoted: VarSet,
}

/// In the order in which the query's tables bring the variables in.
fn names(query: &Query, vars: VarSet) -> Vec<&str> {
    let mentions = query.atoms.iter().flat_map(|atom| &atom.terms).map(|term| term.var).chain(vars.iter());
    mentions.filter(|&var| vars.contains(var)).unique().map(|var| query.variables[var].name.as_str()).collect()
}

fn braced(query: &Query, vars: VarSet) -> String {
    format!("{{{}}}", names(query, vars).join(", "))
}

impl Picture<'_> {
    fn atom_names(&self, atoms: &[AtomId]) -> Vec<&str> {
        atoms.iter().sorted().map(|&atom| self.query.atoms[atom].name.as_str()).collect()
    }

    /// The paper's λ: the fewest atoms that have all variables of the bag, its own atoms where there is a choice.
    fn cover(&self, bag: &Bag) -> Vec<&str> {
        let order = bag.atoms.iter().copied().chain((0..self.query.atoms.len()).map(AtomId)).collect_vec();
        let cover = edge_cover(&order.iter().map(|&atom| self.query.atoms[atom].vars()).collect_vec(), bag.vars);
        self.atom_names(&cover.into_iter().map(|position| order[position]).collect_vec())
    }

    /// The atoms and predicates that the bag enforces.
    fn enforced(&self, bag: &Bag) -> Vec<&str> {
        let predicates = bag.predicates.iter().map(|&predicate| self.query.predicates[predicate].name.as_str());
        self.atom_names(&bag.atoms).into_iter().chain(predicates).collect()
    }

    fn frontiers(&self) -> Vec<VarSet> {
        self.query.full_hypergraph().promote(self.promoted).frontiers()
    }

    fn width(&self) -> usize {
        self.decomposition.width(&self.query.hypergraph())
    }
}

/// The plan for a task before any data is read.
struct FirstChoice {
    decomposition: Decomposition,
    promoted: VarSet,
    /// 1 if declared keys fix the promoted variables; otherwise it is measured at run time.
    degree: Option<usize>,
    cut_short: bool,
}

impl FirstChoice {
    fn new(spec: &Spec, task: usize) -> Self {
        let (query, limits) = (&spec.plan.tasks[task].query, spec.options.limits);
        let graph = query.hypergraph();
        let statistics = spec.statistics(task, &graph);
        let declared = |_, key, var| {
            Ok::<_, Infallible>(query.dependencies.iter().any(|d| d.from.is_subset(key) && d.to.contains(var)))
        };
        let Ok(keyed) = determined(&graph, declared);
        let mut best = (structural(&graph, &statistics, limits), VarSet::EMPTY, Some(1));
        let forced = spec.options.method == Method::Hybrid;
        if spec.options.method != Method::Structural && !keyed.is_empty() {
            let plan = structural(&graph.promote(keyed), &statistics, limits);
            if forced || (!best.0.root.is_linear() && (plan.root.is_linear() || plan.root.cost() < best.0.root.cost()))
            {
                best = (plan, keyed, Some(1));
            }
        }
        let small = |_, _, _| Ok::<_, Infallible>(Degree { max: 1, mean: 1.0, sets_per_witness: 1.0 });
        if forced && let Ok(Some(hybrid)) = hybrid(&graph.promote(keyed), &statistics, limits, small) {
            best = (hybrid.plan, hybrid.promoted | keyed, None);
        }
        Self { decomposition: best.0.decomposition, promoted: best.1, degree: best.2, cut_short: best.0.cut_short }
    }
}
