//! Evaluates a #-hypertree decomposition, bottom up.

use std::sync::Arc;
use std::time::Instant;

use super::count::BagReport;
use super::factor::{Factor, Rows, Weights};
use super::join::{Bag, Delivery, Pipeline};
use super::scan::Scan;
use super::{Buffer, Column, Context, Error, Relation, Result, Weight};
use crate::decompose::{Method, Step};
use crate::query::{BagId, Condition, ExprId, Hypergraph, MAX_VARIABLES, VarId, VarSet};

/// The rows at which a chunk is passed on.
const CHUNK: usize = 8192;

/// Decides a predicate for each row of the given columns, which hold the codes of the given variables.
pub type Evaluator<'a> = dyn Fn(ExprId, &[VarId], &[&[u32]]) -> Result<Vec<bool>> + Sync + 'a;

pub(super) struct Environment<'a> {
    pub cx: &'a Context,
    pub evaluator: &'a Evaluator<'a>,
}

/// Weighted rows on their way out of a kernel.
pub struct Chunk<W> {
    pub columns: Vec<Buffer<u32>>,
    pub weights: Buffer<W>,
}

pub trait Sink<W> {
    fn accept(&mut self, chunk: &Chunk<W>) -> Result<()>;
}

impl<W, F: FnMut(&Chunk<W>) -> Result<()>> Sink<W> for F {
    fn accept(&mut self, chunk: &Chunk<W>) -> Result<()> {
        self(chunk)
    }
}

/// A chunk that grows by those it is given.
impl<W: Weight> Sink<W> for Chunk<W> {
    fn accept(&mut self, chunk: &Chunk<W>) -> Result<()> {
        u32::try_from(self.len() + chunk.len() + 1).map_err(|_| Error::TooLarge)?;
        self.columns.iter_mut().zip(&chunk.columns).try_for_each(|(all, codes)| all.extend_from_slice(codes))?;
        self.weights.extend_from_slice(&chunk.weights)
    }
}

impl<W: Weight> Chunk<W> {
    pub(super) fn new(cx: &Context, columns: usize) -> Self {
        Self { columns: (0..columns).map(|_| Buffer::new(cx)).collect(), weights: Buffer::new(cx) }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= CHUNK
    }

    /// Appends the row that `values`, indexed by variable, have for the columns `order`.
    #[inline]
    pub(super) fn push(&mut self, order: &[VarId], values: &[u32], weight: W) -> Result<()> {
        self.columns.iter_mut().zip(order).try_for_each(|(codes, var)| codes.push(values[var.0]))?;
        self.weights.push(weight)
    }

    /// Appends that row once for each of several values of one variable.
    #[inline]
    pub(super) fn push_all(&mut self, order: &[VarId], values: &[u32], each: (VarId, &[u32]), weight: W) -> Result<()> {
        let len = self.len() + each.1.len();
        for (codes, &var) in self.columns.iter_mut().zip(order) {
            if var == each.0 { codes.extend_from_slice(each.1)? } else { codes.lengthen(len, values[var.0])? }
        }
        self.weights.lengthen(len, weight)
    }

    pub(super) fn flush(&mut self, sink: &mut impl Sink<W>) -> Result<()> {
        if self.len() > 0 {
            sink.accept(self)?;
        }
        self.clear();
        Ok(())
    }

    pub(super) fn clear(&mut self) {
        self.columns.iter_mut().for_each(Buffer::clear);
        self.weights.clear();
    }
}

pub type SharedSink<'a, W> = dyn Fn(&Chunk<W>) -> Result<()> + Sync + 'a;

/// A query over factors: the product of them all, restricted by the conditions.
#[derive(Clone)]
pub(super) struct Problem<'a, W> {
    pub factors: Vec<Factor<W>>,
    pub conditions: Vec<&'a Condition>,
    pub group: VarSet,
    pub counted: VarSet,
}

impl<W: Weight> Problem<'_, W> {
    pub fn hypergraph(&self) -> Hypergraph {
        let atoms: Vec<VarSet> = self.factors.iter().map(Factor::vars).collect();
        let counted = (self.counted - self.group) & atoms.iter().copied().collect();
        Hypergraph { atoms, predicates: self.conditions.iter().map(|c| c.vars()).collect(), group: self.group, counted }
    }
}

pub(super) struct Evaluation<'a, W> {
    pub env: &'a Environment<'a>,
    pub problem: &'a Problem<'a, W>,
    /// What was measured, for the bags of the decomposition that ran.
    pub reports: Vec<(BagId, BagReport)>,
}

impl<'a, W: Weight> Evaluation<'a, W> {
    /// Passes each group to `sink` once, with the columns `order`.
    pub fn stream(&mut self, root: &Step, order: &[VarId], sink: &SharedSink<W>) -> Result<()> {
        let (mut bags, mut ids) = (vec![], vec![]);
        let bag = self.inputs(root, &mut bags, &mut ids)?;
        let start = Instant::now();
        let Method::Join { source } = root.method else {
            let rows = Scan::new(self.env, bag.vars, bag.inputs, &bag.conditions, false)?.stream(order, sink)?;
            if !root.vars.is_empty() {
                self.reports.push((root.bag, BagReport { rows, time: start.elapsed(), bytes: 0 }));
            }
            return Ok(());
        };
        bags.push(bag);
        ids.push(root.bag);
        let pipeline = Pipeline::new(self.env, source, bags, order.to_vec(), Delivery::Direct)?;
        let (_, stages) = pipeline.run(root.cost(), || sink)?;
        self.report(ids, stages, start);
        Ok(())
    }

    /// The message of a step that is not streamed.
    pub fn message(&mut self, step: &Step) -> Result<Factor<W>> {
        let (cx, mut bags, mut ids) = (self.env.cx, vec![], vec![]);
        let bag = self.inputs(step, &mut bags, &mut ids)?;
        let start = Instant::now();
        let Method::Join { source } = step.method else {
            let _span = tracing::debug_span!("scan", bag = step.bag.0).entered();
            let scan = Scan::new(self.env, bag.vars, bag.inputs, &bag.conditions, step.existential)?;
            let message = scan.message(step.output, step.existential)?;
            let report = BagReport { rows: message.len() as u64, time: start.elapsed(), bytes: message.bytes() };
            self.reports.push((step.bag, report));
            return Ok(message);
        };
        let source = if step.output.is_empty() && bag.streamed.is_empty() { bag.stored_first(source) } else { source };
        bags.push(bag);
        ids.push(step.bag);
        let mut domains = vec![0; MAX_VARIABLES];
        bags.iter().for_each(|bag| bag.note_domains(&mut domains));
        let order: Vec<VarId> = step.output.iter().collect();
        let pipeline = Pipeline::new(self.env, source, bags, order.clone(), Delivery::Merged)?;
        let (mut parts, mut stages) = pipeline.run(step.cost(), || Chunk::new(cx, order.len()))?;
        drop(pipeline);

        let mut all = parts.swap_remove(0);
        parts.into_iter().try_for_each(|part| all.accept(&part))?;
        let columns = order.iter().zip(all.columns).map(|(&var, codes)| (var, Column::new(codes, domains[var], true)));
        let relation = Relation { columns: columns.collect(), len: all.weights.len() };
        let weights = if step.existential { Weights::Set } else { Weights::Each(Arc::new(all.weights)) };
        let message = match Factor::new(relation, weights) {
            Factor::Rows(rows) => Factor::Rows(Rows { distinct: step.output.contains(source), ..rows }),
            scalar => scalar,
        };
        if let Some(last) = stages.last_mut() {
            (last.rows, last.bytes) = (message.len() as u64, last.bytes + message.bytes());
        }
        self.report(ids, stages, start);
        Ok(message)
    }

    /// Gathers the inputs of `step`. Children that stream are appended to `bags`, and the others are evaluated.
    fn inputs(&mut self, step: &Step, bags: &mut Vec<Bag<'a, W>>, ids: &mut Vec<BagId>) -> Result<Bag<'a, W>> {
        let (cx, problem) = (self.env.cx, self.problem);
        let guards = step.guards.iter().map(|&atom| Ok(problem.factors[atom].to_rows(cx)?.relation.project(step.vars)));
        let mut bag = Bag {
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
                let stage = self.inputs(child, bags, ids)?;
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
