//! What `EXPLAIN` shows of a task that has not run.

use std::convert::Infallible;

use sharpcq_core::count::PlanKind;
use sharpcq_core::decompose::{Decomposition, Degree, determined, hybrid, structural};
use sharpcq_core::query::VarSet;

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
        let graph = query.hypergraph();
        let statistics = spec.statistics(task, &graph);
        let declared = |_, key, var| {
            Ok::<_, Infallible>(query.dependencies.iter().any(|d| d.from.is_subset(key) && d.to.contains(var)))
        };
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
        Self { decomposition: best.0.decomposition, promoted: best.1, degree: best.2, cut_short: best.0.cut_short }
    }
}
