//! From loaded atoms to weighted groups: eliminate comparisons, reduce, measure, choose a decomposition, and evaluate it.

use std::sync::{Arc, PoisonError};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::evaluate::Evaluation;
use super::normalize::normalize;
use super::pattern::{Expansion, Sum, keep_few_witnesses};
use super::reduce::Effort;
use super::{degree, reduce};
use crate::data::{Buffer, Context, Factor, PerRow, Relation, Result, SharedSink, Unary, Weight, Weights};
use crate::decompose;
use crate::decompose::{Decomposition, Duplicates, Hybrid, Limits, Rewrites, Shape, Statistics, Structural};
use crate::eval::hybrid::{Allowance, HybridRewriter};
use crate::eval::{BagReport, Environment, Evaluator, Problem, ordered};
use crate::query::{AtomId, BagId, MAX_VARIABLES, Query, VarId, VarSet};

/// How many times its estimated cost a hybrid plan may take, in rows, before the structural plan takes over. It does
/// so sooner if its own estimate is near.
const OVERRUN: f64 = 2.0;
/// A structural plan that costs at most this much for each input row is not worth looking for a hybrid one.
const CHEAP: f64 = 8.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PlanKind {
    Cheapest,
    Structural,
    Hybrid,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Options {
    pub kind: PlanKind,
    pub limits: Limits,
}

/// What ran.
#[derive(Clone, Debug)]
pub struct Report {
    /// A decomposition of the query's hypergraph, with the promoted variables free.
    pub decomposition: Decomposition,
    pub promoted: VarSet,
    pub degree: usize,
    /// Whether the search for the decomposition ran out of budget.
    pub cut_short: bool,
    /// Whether witness sets multiplied beyond the estimate, and a structural plan finished the count.
    pub changed_plan: bool,
    pub bags: Vec<(BagId, BagReport)>,
    /// If there is one, it was counted in place of the decomposition.
    pub sum: Option<Sum>,
}

/// A query with its data.
pub struct Input<'a, W> {
    pub query: &'a Query,
    /// The rows of each atom.
    pub tables: &'a [Relation],
    /// For the query's measure and its multipliers, the weight of each code of the variable.
    pub weights: Vec<(VarId, Arc<Buffer<W>>)>,
    /// For atoms whose rows each stand for some answers, the weight of each row. All their variables are then free.
    pub row_weights: Vec<(AtomId, Arc<PerRow<W>>)>,
    pub evaluator: &'a Evaluator<'a>,
    /// Is told now and then what share of the count is done.
    pub progress: &'a (dyn Fn(f64) + Sync),
    pub options: Options,
}

/// Passes each group that has answers to `sink`, once. Chunks have a column for each group variable, in ascending order.
pub fn count<W: Weight>(cx: &Context, input: &Input<W>, sink: &SharedSink<W>) -> Result<Report> {
    let _span = tracing::debug_span!("count", atoms = input.tables.len()).entered();
    let env = &Environment { cx, evaluator: input.evaluator };
    let solver = Solver { env, options: input.options, progress: input.progress };
    let mut problem = input.problem(cx)?;
    let (graph, weighed) = (problem.hypergraph(), problem.counted & input.query.hypergraph().existential());
    keep_few_witnesses(cx, &mut problem)?;
    if let Some(sum) = solver.by_terms(&problem, sink)? {
        let (Structural { mut decomposition, cut_short, .. }, determined) = solver.sketch(&problem)?;
        decomposition.keep_atoms(input.tables.len());
        let (promoted, sum) = (determined | weighed, Some(sum));
        return Ok(Report { decomposition, promoted, degree: 1, cut_short, changed_plan: false, bags: vec![], sum });
    }
    let (rewrites, folds) = solver.eliminate_comparisons(&mut problem)?;
    let rest = solver.stream(problem, sink)?;
    let later = rest.bags.iter().map(|&(BagId(bag), report)| (BagId(bag + folds.len()), report));
    let mut report = Report {
        bags: (0..).map(BagId).zip(folds.iter().copied()).chain(later).collect(),
        decomposition: rewrites.complete(&graph, rest.decomposition),
        promoted: rest.promoted | weighed | (rewrites.promoted() & graph.existential()),
        ..rest
    };
    report.decomposition.keep_atoms(input.tables.len());
    Ok(report)
}

impl<'a, W: Weight> Input<'a, W> {
    pub(super) fn problem(&self, cx: &Context) -> Result<Problem<'a, W>> {
        let (query, graph) = (self.query, self.query.hypergraph());
        let not_null = query.vars().iter().filter(|&var| query.variables[var].not_null).collect();
        let filtered = reduce::null_filters(self.tables, not_null);
        let copied = |(table, vars): &(&Relation, &VarSet)| vars.iter().any(|var| table.column(var).nullable);
        let work = self.tables.iter().zip(&filtered).filter(copied).map(|(table, _)| table.len as f64 / 4.0).sum();
        let mut factors = cx.map(work, graph.atom_ids().collect(), |atom| {
            let weights = match self.row_weights.iter().find(|own| own.0 == atom) {
                Some((_, weights)) => Weights::Each(Arc::clone(weights)),
                None if query.atoms[atom].weighted => Weights::Multiset,
                None => Weights::Set,
            };
            reduce::bind(cx, (&self.tables[atom.0], weights), filtered[atom], graph.atoms[atom])
        })?;
        for (var, weights) in &self.weights {
            factors.push(Factor::Unary {
                var: *var,
                domain: weights.len(),
                values: Unary::Weighted(Arc::clone(weights)),
            });
        }
        let conditions = query.predicates.iter().map(|predicate| &predicate.condition).collect();
        let weighed: VarSet = self.row_weights.iter().map(|(atom, _)| graph.atoms[*atom]).collect();
        Ok(Problem { factors, conditions, group: graph.group, counted: graph.counted | (weighed - graph.group) })
    }
}

pub struct Solver<'a> {
    pub env: &'a Environment<'a>,
    pub progress: &'a (dyn Fn(f64) + Sync),
    pub options: Options,
}

/// The best structural plan of a problem, after promoting variables of degree 1.
struct Baseline {
    plan: Structural,
    determined: VarSet,
    /// `None` if the plan is linear, so that nothing was measured.
    statistics: Option<Statistics>,
}

impl Solver<'_> {
    /// Counts `problem` as a sum of terms, if it has one that is cheaper. A forced hybrid plan takes any.
    fn by_terms<W: Weight>(&self, problem: &Problem<W>, sink: &SharedSink<W>) -> Result<Option<Sum>> {
        let estimate = |own: &Problem<W>| self.sketch(own).map(|(plan, _)| (plan.root.cost(), plan.root.rows));
        let estimate = (self.options.kind != PlanKind::Hybrid).then_some(&estimate as _);
        let Some(expansion) = Expansion::of(self.env.cx, problem, estimate)? else { return Ok(None) };
        let count = |mut term: Problem<W>, overall: &(dyn Fn(f64) -> f64 + Sync), sink: &SharedSink<W>| {
            let solver = Solver { progress: &|share| (self.progress)(overall(share)), ..*self };
            solver.eliminate_comparisons(&mut term)?;
            solver.stream(term, sink).map(drop)
        };
        expansion.evaluate(self.env.cx, count, (problem.group, sink)).map(Some)
    }

    /// A structural plan for `problem` as it stands, and the variables of degree 1 that it promotes.
    fn sketch<W: Weight>(&self, problem: &Problem<W>) -> Result<(Structural, VarSet)> {
        let promoted = self.determined(problem, self.options.kind)?;
        let (graph, statistics) = (problem.hypergraph().promote(promoted), statistics(self.env.cx, &problem.factors)?);
        Ok((decompose::structural(&graph, &statistics, self.options.limits), promoted))
    }

    fn determined<W: Weight>(&self, problem: &Problem<W>, kind: PlanKind) -> Result<VarSet> {
        let cx = self.env.cx;
        let fixes = |atom: AtomId, key, var| degree::fixes(cx, &problem.factors[atom].to_rows(cx)?.relation, key, var);
        if kind == PlanKind::Structural {
            Ok(VarSet::EMPTY)
        } else {
            decompose::determined(&problem.hypergraph(), fixes)
        }
    }

    /// Rewrites `problem` without the comparisons that sorting eliminates. Says how, and what was measured of each fold.
    pub fn eliminate_comparisons<W: Weight>(&self, problem: &mut Problem<W>) -> Result<(Rewrites, Vec<BagReport>)> {
        let inequalities: Vec<_> = problem.conditions.iter().map(|condition| condition.inequality()).collect();
        if inequalities.iter().all(Option::is_none) {
            return Ok(Default::default());
        }
        let (cx, graph) = (self.env.cx, &problem.hypergraph());
        let rows: Vec<_> = problem.factors.iter().map(|factor| Some(factor.len())).collect();
        let mut statistics = Statistics::from_rows(graph, &rows);
        for factor in &problem.factors {
            let Factor::Rows(rows) = factor else { continue };
            rows.relation.columns.iter().for_each(|(var, column)| statistics.distinct[*var] = column.domain as f64);
        }
        let weighted = problem.factors.iter().map(Factor::is_weighted).collect();
        let duplicates = if W::IDEMPOTENT { Duplicates::Harmless } else { Duplicates::Matter };
        let fixes = |atom: AtomId, key, var| degree::fixes(cx, &problem.factors[atom].to_rows(cx)?.relation, key, var);
        let shape = Shape { graph, weighted, inequalities, duplicates };
        let mut rewrites = decompose::eliminate_comparisons(&shape, &statistics, fixes)?;
        let reports = ordered::rewrite(self.env, problem, &mut rewrites)?;
        Ok((rewrites, reports))
    }

    /// The structural plan, the variables of degree 1 that it promotes, and the plan with witness sets if that is to run.
    pub fn choose<W: Weight>(&self, problem: &mut Problem<W>) -> Result<(Structural, VarSet, Option<Hybrid>)> {
        let Baseline { plan, determined, statistics } = self.plan(problem)?;
        let hybrid = statistics.map(|statistics| self.hybrid(problem, &plan, &statistics)).transpose()?.flatten();
        Ok((plan, determined, hybrid))
    }

    pub fn stream<W: Weight>(&self, mut problem: Problem<W>, sink: &SharedSink<W>) -> Result<Report> {
        let (plan, determined, hybrid) = self.choose(&mut problem)?;
        let order: Vec<VarId> = problem.group.iter().collect();
        let alternative = self.to_beat(&problem, &plan);
        let Some(Hybrid { promoted, degree, plan, cost }) = hybrid else {
            let mut evaluation = Evaluation::new(self.env, &problem, self.progress);
            evaluation.stream(&plan.root, &order, sink)?;
            let (Structural { decomposition, cut_short, .. }, bags) = (plan, evaluation.reports);
            let (promoted, changed_plan) = (determined, false);
            return Ok(Report { decomposition, promoted, degree: 1, cut_short, changed_plan, bags, sum: None });
        };

        let Structural { decomposition, cut_short, .. } = plan;
        let eliminate = |part: Problem<W>| self.message(part);
        let rewriter = HybridRewriter {
            env: self.env,
            eliminate: &eliminate,
            problem: &problem,
            decomposition: &decomposition,
            promoted,
            allowance: Allowance::new((OVERRUN * cost).min(alternative / 2.0)),
            gave_up: Default::default(),
            reports: Default::default(),
        };
        let mut rest = Problem { group: problem.group, ..rewriter.rewrite(decomposition.root())? };
        let (changed_plan, start) = (rewriter.gave_up.into_inner(), Instant::now());
        let mut bags = rewriter.reports.into_inner().unwrap_or_else(PoisonError::into_inner);
        let plan = self.plan(&mut rest)?.plan;
        let mut evaluation = Evaluation::new(self.env, &rest, self.progress);
        evaluation.stream(&plan.root, &order, sink)?;
        let rows = evaluation.reports.last().map_or(0, |(_, report)| report.rows);
        let bytes = evaluation.reports.iter().map(|(_, report)| report.bytes).sum();
        bags.iter_mut().filter(|(bag, _)| *bag == decomposition.root()).for_each(|(_, report)| report.rows = 0);
        bags.push((decomposition.root(), BagReport { rows, time: start.elapsed(), bytes }));
        Ok(Report { decomposition, promoted: promoted | determined, degree, cut_short, changed_plan, bags, sum: None })
    }

    /// Eliminates all but the group variables of a part of a problem, structurally.
    fn message<W: Weight>(&self, mut problem: Problem<W>) -> Result<Factor<W>> {
        let existential = !problem.factors.iter().any(Factor::is_weighted) && problem.hypergraph().counted.is_empty();
        let root = self.plan_as(&mut problem, PlanKind::Structural)?.plan.root;
        let mut evaluation = Evaluation::new(self.env, &problem, &|_| {});
        evaluation.message(&decompose::Step { existential, ..root })
    }

    fn plan<W: Weight>(&self, problem: &mut Problem<W>) -> Result<Baseline> {
        self.plan_as(problem, self.options.kind)
    }

    /// Plans with as little measuring as will do. May split and reduce the problem's factors, and make variables of degree 1 free.
    fn plan_as<W: Weight>(&self, problem: &mut Problem<W>, kind: PlanKind) -> Result<Baseline> {
        let (cx, graph) = (self.env.cx, problem.hypergraph());
        let rows: Vec<_> = problem.factors.iter().map(|factor| Some(factor.len())).collect();
        let guess = Statistics::from_rows(&graph, &rows);
        let (promote, forced) = (kind != PlanKind::Structural, kind == PlanKind::Hybrid);
        if let Some(plan) = decompose::linear(&graph, &guess).filter(|_| !forced) {
            return Ok(Baseline { plan, determined: VarSet::EMPTY, statistics: None });
        }
        // Real keys hold before the reduction too, and often leave a plan that needs none.
        let mut promoted = self.determined(problem, kind)?;
        if let Some(plan) = decompose::linear(&graph.promote(promoted), &guess).filter(|_| !forced) {
            problem.counted |= promoted;
            return Ok(Baseline { plan, determined: promoted, statistics: None });
        }
        if promote {
            normalize(cx, problem)?;
        }
        if reduce::reduce(cx, &mut problem.factors, Effort::Quick)? {
            promoted |= self.determined(problem, kind)?;
        }

        let (graph, statistics) = (problem.hypergraph(), statistics(cx, &problem.factors)?);
        let mut plan = decompose::structural(&graph.promote(promoted), &statistics, self.options.limits);
        if !promoted.is_empty() && !plan.root.is_linear() && !forced {
            let plain = decompose::structural(&graph, &statistics, self.options.limits);
            if plain.root.cost() < plan.root.cost() {
                (plan, promoted) = (plain, VarSet::EMPTY);
            }
        }
        problem.counted |= promoted;
        Ok(Baseline { plan, determined: promoted, statistics: Some(statistics) })
    }

    /// The cost of the structural plan, unless the settings make it a last resort.
    fn to_beat<W: Weight>(&self, problem: &Problem<W>, structural: &Structural) -> f64 {
        let (Options { kind, limits }, graph) = (self.options, problem.hypergraph());
        let too_wide =
            graph.atoms.len() > limits.max_width && structural.decomposition.width(&graph) > limits.max_width;
        if too_wide || kind == PlanKind::Hybrid { f64::INFINITY } else { structural.root.cost() }
    }

    /// The plan with witness sets, if it is forced or cheaper than `structural`.
    fn hybrid<W: Weight>(
        &self,
        problem: &Problem<W>,
        structural: &Structural,
        statistics: &Statistics,
    ) -> Result<Option<Hybrid>> {
        let (cx, graph, Options { kind, limits }) = (self.env.cx, problem.hypergraph(), self.options);
        let to_beat = self.to_beat(problem, structural);
        if kind == PlanKind::Structural || to_beat <= CHEAP * statistics.rows.iter().sum::<f64>() {
            return Ok(None);
        }
        let measure =
            |atom: AtomId, key, var| degree::measure(cx, &problem.factors[atom].to_rows(cx)?.relation, key, var);
        Ok(decompose::hybrid(&graph, statistics, limits, measure)?.filter(|hybrid| hybrid.cost < to_beat))
    }
}

pub fn statistics<W: Weight>(cx: &Context, factors: &[Factor<W>]) -> Result<Statistics> {
    let (mut rows, mut distinct, mut skews) = (vec![], vec![f64::MAX; MAX_VARIABLES], vec![[1.0; 2]; MAX_VARIABLES]);
    for factor in factors {
        let relation = factor.to_rows(cx)?.relation;
        rows.push(relation.len.max(1) as f64);
        for (var, column) in &relation.columns {
            distinct[*var] = distinct[*var].min(column.distinct(cx)?.max(1) as f64);
            let ([first, second], own) = (skews[*var], if relation.columns.len() > 1 { column.skew(cx)? } else { 1.0 });
            skews[*var] = [own.max(first), own.min(first).max(second)];
        }
    }
    // By Cauchy and Schwarz, the worst case for a join of the two most skewed columns.
    Ok(Statistics { rows, distinct, skew: skews.iter().map(|[first, second]| (first * second).sqrt()).collect() })
}
