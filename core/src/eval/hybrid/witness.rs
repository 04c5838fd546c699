//! The #-relations of the bounded-degree algorithm.
//!
//! Partial answers that have the same set of witnesses on the separator extend in the same ways, so only their number
//! matters. Each distinct set becomes one value of a *class* variable, weighted by that number. A #-relation is then two
//! ordinary factors: the pairs of class and witness, and the weights of the classes. Pairing two #-relations is a join
//! on the witness, through the index that any join uses.

use std::sync::Arc;

use super::refine::Star;
use super::sets::{Allowance, Sets};
use crate::data::{
    Buffer, Chunk, Column, Error, Factor, Nulls, Relation, Result, Rows, Sink, Unary, Weight, Weights, sort,
};
use crate::eval::inputs::BagInputs;
use crate::eval::join::{Delivery, Pipeline};
use crate::eval::problem::{Environment, Problem};
use crate::query::{MAX_VARIABLES, VarId, VarSet};

/// Replaces the free variables `collapsed` of a problem by a class variable, which takes the number of the first of
/// them. The witnesses are the assignments to `kept`; other variables are existential.
///
/// Each row joined is taken from `allowance`. The result is [`Error::OverBudget`] if that runs out, or if the rows are
/// too wide to be packed.
pub fn classify<W: Weight>(
    env: &Environment,
    problem: &Problem<W>,
    guards: Vec<Relation>,
    (collapsed, kept): (VarSet, VarSet),
    allowance: &Allowance,
) -> Result<[Factor<W>; 2]> {
    let _span = tracing::debug_span!("classify").entered();
    let bag = BagInputs {
        vars: problem.hypergraph().vars() | guards.iter().map(Relation::vars).collect(),
        output: collapsed | kept,
        existential: true,
        inputs: problem.factors.clone(),
        guards,
        streamed: vec![],
        conditions: problem.conditions.clone(),
    };
    let mut domains = vec![0; MAX_VARIABLES];
    bag.note_domains(&mut domains);
    let order: Vec<VarId> = collapsed.iter().chain(kept.iter()).collect();
    let bits: Vec<u32> = order.iter().map(|&var| domains[var].next_power_of_two().ilog2()).collect();
    let witness_bits = bits[collapsed.len()..].iter().sum();
    if bits[1..].iter().sum::<u32>() >= u64::BITS {
        return Err(Error::OverBudget);
    }

    let mut parts = match Star::recognize(env.cx, problem, collapsed, kept)? {
        Some(star) => star.classify(env.cx, allowance)?,
        None => {
            let work = problem.factors.iter().map(|factor| factor.len() as f64).product();
            let new_sink = || Classifier {
                sets: Sets::new(env.cx),
                rows: Buffer::new(env.cx),
                bits: &bits,
                witness_bits,
                allowance,
            };
            let pipeline = Pipeline::new(env, order[0], vec![bag], order.clone(), Delivery::ByPivot)?;
            pipeline.run(work, &|_| {}, new_sink)?.0.into_iter().map(|sink| sink.sets).collect()
        }
    };
    let mut sets = parts.swap_remove(0);
    for part in parts {
        env.cx.strides(0..part.weights.len(), |mut classes| {
            classes.try_for_each(|class| sets.add(part.set(class).iter().copied(), part.weights[class]))
        })?;
    }

    let (cx, classes) = (env.cx, sets.weights.len());
    let mut codes = Buffer::with_capacity(cx, sets.witnesses.len())?;
    (0..classes).try_for_each(|class| codes.lengthen(sets.ends[class] as usize, class as u32))?;
    let mut columns = vec![(order[0], Column::new(codes, classes, Nulls::Possible))];
    let mut shift = witness_bits;
    for (&var, &bits) in order.iter().zip(&bits).skip(collapsed.len()) {
        shift -= bits;
        let codes = sets.witnesses.iter().map(|witness| (witness >> shift & ((1 << bits) - 1)) as u32);
        columns.push((var, Column::new(Buffer::collect(cx, codes)?, domains[var], Nulls::Possible)));
    }
    let relation = Relation { columns, len: sets.witnesses.len() };
    Ok([
        Factor::Rows(Rows { relation, weights: Weights::Set, distinct: true }),
        Factor::Unary { var: order[0], domain: classes, values: Unary::Weighted(Arc::new(sets.weights)) },
    ])
}

/// Reads the witness set of each partial answer off the rows of a join.
struct Classifier<'a, W> {
    sets: Sets<W>,
    /// The rows of one pivot, each packed into a number with the witness in its low bits.
    rows: Buffer<(u64, W)>,
    /// The bits of each column.
    bits: &'a [u32],
    witness_bits: u32,
    allowance: &'a Allowance,
}

impl<W: Weight> Sink<W> for Classifier<'_, W> {
    fn accept(&mut self, chunk: &Chunk<W>) -> Result<()> {
        self.allowance.spend(chunk.len())?;
        self.rows.clear();
        self.rows.extend(chunk.weights.iter().map(|&weight| (0, weight)))?;
        for (codes, bits) in chunk.columns.iter().zip(self.bits).skip(1) {
            self.rows.iter_mut().zip(codes.iter()).for_each(|((row, _), &code)| *row = *row << bits | u64::from(code));
        }
        let (mut rest, shift) = (&mut self.rows[..], self.witness_bits);
        for pivot in chunk.columns[0].chunk_by(|a, b| a == b) {
            let rows;
            (rows, rest) = rest.split_at_mut(pivot.len());
            sort(&self.sets.cx, rows, &|a, b| a.0.cmp(&b.0))?;
            for answer in rows.chunk_by(|a, b| a.0 >> shift == b.0 >> shift) {
                let witnesses = answer.chunk_by(|a, b| a.0 == b.0).map(|equal| equal[0].0 & ((1 << shift) - 1));
                self.sets.add(witnesses, answer[0].1)?;
            }
        }
        Ok(())
    }
}
