//! What `EXPLAIN` shows of a task that has not run.

use std::convert::Infallible;

use sharpcq_core::count::PlanKind;
use sharpcq_core::decompose::{
    Decomposition, Degree, Duplicates, Shape, determined, eliminate_comparisons, hybrid, structural,
};
use sharpcq_core::query::{Atom, Hypergraph, Measure, Query, VarSet};

use crate::plan::Spec;

/// The plan for a task before any data is read.
pub struct FirstChoice {
    pub decomposition: Decomposition,
    pub promoted: VarSet,
    /// 1 if declared keys fix the promoted variables; otherwise it is measured at run time.
    pub degree: Option<usize>,
    pub cut_short: bool,
}

impl FirstChoice {
    pub fn new(spec: &Spec, task: usize) -> Self {
        let (query, limits) = (&spec.plan.tasks[task].query, spec.options.limits);
        let whole = query.hypergraph();
        let mut statistics = spec.statistics(task, &whole);
        let declared = |_, key, var| {
            Ok::<_, Infallible>(query.dependencies.iter().any(|d| d.from.is_subset(key) && d.to.contains(var)))
        };
        let Ok(rewrites) = eliminate_comparisons(&shape(query, &whole), &statistics, declared);
        let (graph, mut atoms) = (rewrites.remainder(&whole), whole.atom_ids());
        statistics.rows.retain(|_| atoms.next().is_some_and(|atom| rewrites.leaves_atom(atom)));
        let Ok(keyed) = determined(&graph, declared);
        let mut best = (structural(&graph, &statistics, limits), VarSet::EMPTY, Some(1));
        let forced = spec.options.kind == PlanKind::Hybrid;
        if spec.options.kind != PlanKind::Structural && !keyed.is_empty() {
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
        let (decomposition, cut_short) = (rewrites.complete(&whole, best.0.decomposition), best.0.cut_short);
        Self {
            decomposition,
            promoted: best.1 | (rewrites.promoted() & whole.existential()),
            degree: best.2,
            cut_short,
        }
    }
}

fn shape<'a>(query: &Query, graph: &'a Hypergraph) -> Shape<'a> {
    let is_weighted = |atom: &Atom| atom.weighted || query.measure.var().is_some_and(|var| atom.vars().contains(var));
    Shape {
        graph,
        weighted: query.atoms.iter().map(is_weighted).collect(),
        inequalities: query.predicates.iter().map(|predicate| predicate.condition.inequality()).collect(),
        duplicates: match query.measure {
            Measure::Count | Measure::Sum(_) => Duplicates::Matter,
            Measure::Min(_) | Measure::Max(_) => Duplicates::Harmless,
        },
    }
}
