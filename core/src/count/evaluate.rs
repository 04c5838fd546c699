//! Evaluates a #-hypertree decomposition, bottom up. This is the one place that hands a bag to its [`Method`].

use std::time::Instant;

use crate::data::{Chunk, Column, Factor, Nulls, Relation, Result, Rows, SharedSink, Sink, Weight, Weights};
use crate::decompose::{Method, Step};
use crate::eval::join::{Delivery, Pipeline};
use crate::eval::scan::Scan;
use crate::eval::{BagInputs, BagReport, Environment, Problem, pairs};
use crate::query::{BagId, Condition, MAX_VARIABLES, VarId};

pub struct Evaluation<'a, W> {
    env: &'a Environment<'a>,
    problem: &'a Problem<'a, W>,
    progress: &'a (dyn Fn(f64) + Sync),
    /// The estimated work of the bags that have been started, and of all.
    work: (f64, f64),
    /// What was measured, for the bags of the decomposition that ran.
    pub reports: Vec<(BagId, BagReport)>,
}

impl<'a, W: Weight> Evaluation<'a, W> {
    pub fn new(env: &'a Environment<'a>, problem: &'a Problem<'a, W>, progress: &'a (dyn Fn(f64) + Sync)) -> Self {
        Self { env, problem, progress, work: (0.0, 1.0), reports: vec![] }
    }

    /// Notes that `step` starts. Gives what reports the share of it that is done.
    fn start(&mut self, step: &Step) -> impl Fn(f64) + Sync + use<'a, W> {
        let (progress, (before, total), own) =
            (self.progress, self.work, work(step, |child| child.method == Method::Streamed));
        self.work.0 += own;
        progress(before / total);
        move |share| progress((before + share * own) / total)
    }

    /// Passes each group to `sink` once, with the columns `order`.
    pub fn stream(&mut self, root: &Step, order: &[VarId], sink: &SharedSink<W>) -> Result<()> {
        let (mut bags, mut ids) = (vec![], vec![]);
        self.work.1 += work(root, |_| true);
        let bag = self.inputs(root, &mut bags, &mut ids)?;
        let (start, progress) = (Instant::now(), self.start(root));
        let Method::Join { pivot } = root.method else {
            let rows = Scan::new(self.env, bag)?.stream(order, sink)?;
            if !root.vars.is_empty() {
                self.reports.push((root.bag, BagReport { rows, time: start.elapsed(), bytes: 0 }));
            }
            return Ok(());
        };
        bags.push(bag);
        ids.push(root.bag);
        let pipeline = Pipeline::new(self.env, pivot, bags, order.to_vec(), Delivery::Direct)?;
        let (_, stages) = pipeline.run(root.cost(), &progress, || sink)?;
        self.report(ids, stages, start);
        Ok(())
    }

    /// The message of a step that is not streamed.
    pub fn message(&mut self, step: &Step) -> Result<Factor<W>> {
        let (cx, mut bags, mut ids) = (self.env.cx, vec![], vec![]);
        let mut bag = self.inputs(step, &mut bags, &mut ids)?;
        let (mut start, progress, mut method) = (Instant::now(), self.start(step), step.method);
        if let Some(rows) = pairs::sum_out(cx, &mut bag, &bags)? {
            method = Method::Scan;
            if let Some(&join) = ids.first() {
                self.reports.push((join, BagReport { rows, time: start.elapsed(), bytes: 0 }));
                start = Instant::now();
            }
        }
        let Method::Join { pivot } = method else {
            let _span = tracing::debug_span!("scan", bag = step.bag.0).entered();
            let scan = Scan::new(self.env, bag)?;
            let message = scan.message(step.output)?;
            let report = BagReport { rows: message.len() as u64, time: start.elapsed(), bytes: message.bytes() };
            self.reports.push((step.bag, report));
            return Ok(message);
        };
        let pivot = if step.output.is_empty() && bag.streamed.is_empty() { bag.stored_first(pivot) } else { pivot };
        bags.push(bag);
        ids.push(step.bag);
        let mut domains = vec![0; MAX_VARIABLES];
        bags.iter().for_each(|bag| bag.note_domains(&mut domains));
        let order: Vec<VarId> = step.output.iter().collect();
        let pipeline = Pipeline::new(self.env, pivot, bags, order.clone(), Delivery::Merged)?;
        let (mut parts, mut stages) = pipeline.run(step.cost(), &progress, || Chunk::new(cx, order.len()))?;
        drop(pipeline);

        let mut all = parts.swap_remove(0);
        parts.into_iter().try_for_each(|part| all.accept(&part))?;
        let columns =
            order.iter().zip(all.columns).map(|(&var, codes)| (var, Column::new(codes, domains[var], Nulls::Possible)));
        let relation = Relation { columns: columns.collect(), len: all.weights.len() };
        let weights = if step.existential { Weights::Set } else { Weights::stored(all.weights) };
        let message = match Factor::new(relation, weights) {
            Factor::Rows(rows) => Factor::Rows(Rows { distinct: step.output.contains(pivot), ..rows }),
            scalar => scalar,
        };
        if let Some(last) = stages.last_mut() {
            (last.rows, last.bytes) = (message.len() as u64, last.bytes + message.bytes());
        }
        self.report(ids, stages, start);
        Ok(message)
    }

    /// Gathers the inputs of `step`. Children that stream are appended to `bags`, and the others are evaluated.
    fn inputs(
        &mut self,
        step: &Step,
        bags: &mut Vec<BagInputs<'a, W>>,
        ids: &mut Vec<BagId>,
    ) -> Result<BagInputs<'a, W>> {
        let (cx, problem) = (self.env.cx, self.problem);
        let guards = step.guards.iter().map(|&atom| Ok(problem.factors[atom].to_rows(cx)?.relation.project(step.vars)));
        let mut bag = BagInputs {
            vars: step.vars,
            output: step.output,
            existential: step.existential,
            inputs: step.atoms.iter().map(|&atom| problem.factors[atom].clone()).collect(),
            guards: guards.collect::<Result<_>>()?,
            streamed: vec![],
            conditions: step.predicates.iter().map(|&predicate| problem.conditions[predicate]).collect(),
        };
        for child in &step.children {
            if child.method == Method::Streamed {
                let mut stage = self.inputs(child, bags, ids)?;
                // What the parent would drop need not be summed. A hop is faster without any test.
                let narrows = |own: &&&Condition| own.inequality().is_some() && own.vars().is_subset(child.output);
                stage.conditions.extend(bag.conditions.iter().filter(narrows).filter(|_| !child.existential));
                bag.streamed.push(bags.len());
                bags.push(stage);
                ids.push(child.bag);
            } else {
                bag.inputs.push(self.message(child)?);
            }
        }
        Ok(bag)
    }

    /// Splits the time since `start` among the stages of a pipeline, in proportion to their sampled times.
    fn report(&mut self, ids: Vec<BagId>, stages: Vec<BagReport>, start: Instant) {
        let sampled: f64 = stages.iter().map(|stage| stage.time.as_secs_f64() + 1e-9).sum();
        let elapsed = start.elapsed();
        let share = |stage: &BagReport| elapsed.mul_f64((stage.time.as_secs_f64() + 1e-9) / sampled);
        self.reports.extend(ids.into_iter().zip(stages.iter().map(|stage| BagReport { time: share(stage), ..*stage })));
    }
}

/// The estimated work of `step`, and of those below it as far as `is_included`.
fn work(step: &Step, is_included: fn(&Step) -> bool) -> f64 {
    step.work
        + step.children.iter().filter(|child| is_included(child)).map(|child| work(child, is_included)).sum::<f64>()
}
