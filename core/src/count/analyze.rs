//! Reads the data of a query without counting its answers: for degrees, and for the plan that they lead to.

use std::sync::atomic::{AtomicU64, Ordering};

use super::reduce;
use super::reduce::Effort;
use super::solve::{Input, Options, PlanKind, Solver, statistics};
use crate::data::{Chunk, Context, Count, Factor, Result, Weights};
use crate::decompose;
use crate::decompose::{Decomposition, HybridWidth};
use crate::eval::{Environment, Problem};
use crate::query::{AtomId, VarSet};

/// The dearest join whose degree is measured, in bindings tried.
const MAX_MEASURED_COST: f64 = 2e8;

pub struct Analysis {
    /// The decomposition that a count would follow, and its promoted variables.
    pub decomposition: Decomposition,
    pub promoted: VarSet,
    /// The estimated cost of the best structural plan, and of the plan with witness sets if that is chosen.
    pub costs: (f64, Option<f64>),
    pub optimum: HybridWidth,
}

pub fn analyze(cx: &Context, input: &Input<Count>) -> Result<Analysis> {
    let env = &Environment { cx, evaluator: input.evaluator };
    let mut problem = input.problem(cx)?;
    let (solver, graph, mut rest) =
        (Solver { env, options: input.options, progress: input.progress }, problem.hypergraph(), problem.clone());
    let rewrites = solver.eliminate_comparisons(&mut rest)?.0;
    let (plan, determined, hybrid) = solver.choose(&mut rest)?;
    let costs = (plan.root.cost(), hybrid.as_ref().map(|hybrid| hybrid.cost));
    let (plan, promoted) = hybrid.map_or((plan, determined), |hybrid| (hybrid.plan, hybrid.promoted | determined));
    let mut decomposition = rewrites.complete(&graph, plan.decomposition);
    let promoted = promoted | (rewrites.promoted() & graph.existential());
    decomposition.keep_atoms(input.tables.len());
    drop(rest);

    reduce::reduce(cx, &mut problem.factors, Effort::Thorough)?;
    let solver = Solver { options: Options { kind: PlanKind::Cheapest, ..input.options }, ..solver };
    let mut failure = None;
    let mut measure = |view: &[AtomId], from, to| {
        degree(&solver, &problem, view, from, to).unwrap_or_else(|error| {
            failure = Some(error);
            None
        })
    };
    let optimum = decompose::hybrid_width(&problem.hypergraph(), input.options.limits.max_degree, &mut measure);
    failure.map_or(Ok(Analysis { decomposition, promoted, costs, optimum }), Err)
}

/// The most assignments to `to` that go with one assignment to `from` in the join of `view`. That is a grouped count.
fn degree(solver: &Solver, all: &Problem<Count>, view: &[AtomId], from: VarSet, to: VarSet) -> Result<Option<usize>> {
    let cx = solver.env.cx;
    let factors = view.iter().map(|&atom| Ok(Factor::new(all.factors[atom].to_rows(cx)?.relation, Weights::Set)));
    let problem = Problem { factors: factors.collect::<Result<_>>()?, conditions: vec![], group: from, counted: to };
    let plan = decompose::structural(&problem.hypergraph(), &statistics(cx, &problem.factors)?, solver.options.limits);
    if view.len() > 1 && plan.root.cost() > MAX_MEASURED_COST {
        return Ok(None);
    }
    let most = AtomicU64::new(0);
    solver.stream(problem, &|chunk: &Chunk<Count>| {
        most.fetch_max(chunk.weights.iter().map(|count| count.0).max().unwrap_or(0), Ordering::Relaxed);
        Ok(())
    })?;
    Ok(Some(most.into_inner() as usize))
}
