//! Witness sets over one variable, by partition refinement.
//!
//! All values of a free variable start in the class of the empty set. Each witness in turn splits every class into the
//! values that have it and those that do not. That takes a few steps for each row, and hashes only the sets that result.

use super::sets::{Allowance, Sets};
use crate::data::{Buffer, Context, Factor, Queue, Relation, Result, Trie, Unary, Weight, Weights};
use crate::eval::problem::Problem;
use crate::query::{VarId, VarSet};

/// A problem of one or two #-relations over the same witness variable, and nothing else.
pub struct Star<W> {
    witness: Weighted<W>,
    /// The larger relation, whose values are refined.
    inner: (Weighted<W>, Relation),
    /// The relation whose values each refine the inner one anew, by their own witnesses.
    outer: Option<(Weighted<W>, Relation)>,
}

/// A variable, and the factors that it has to itself.
struct Weighted<W> {
    var: VarId,
    factors: Vec<Unary<W>>,
}

impl<W: Weight> Weighted<W> {
    #[inline]
    fn weight(&self, code: u32) -> W {
        self.factors.iter().fold(W::ONE, |weight, factor| weight.mul(factor.weight(code)))
    }
}

impl<W: Weight> Star<W> {
    pub fn recognize(cx: &Context, problem: &Problem<W>, collapsed: VarSet, kept: VarSet) -> Result<Option<Self>> {
        let Some(witness) = kept.first().filter(|_| kept.len() == 1 && problem.conditions.is_empty()) else {
            return Ok(None);
        };
        let (mut arms, mut unaries) = (vec![], vec![]);
        for factor in &problem.factors {
            let free = (factor.vars() & collapsed).first().filter(|&free| factor.vars() == kept.with(free));
            match (factor.clone().into_lookup(cx)?, free) {
                (Factor::Unary { var, values, .. }, _) if (collapsed | kept).contains(var) => {
                    unaries.push((var, values))
                }
                (Factor::Rows(rows), Some(free)) if matches!(rows.weights, Weights::Set) => {
                    arms.push((free, rows.relation))
                }
                _ => return Ok(None),
            }
        }
        if arms.len() > 2 || arms.len() != collapsed.len() || collapsed != arms.iter().map(|(var, _)| *var).collect() {
            return Ok(None);
        }
        let weighted = |var| {
            let factors = unaries.iter().filter(|(own, _)| *own == var).map(|(_, values)| values.clone());
            Weighted { var, factors: factors.collect() }
        };
        arms.sort_by_key(|(_, relation)| relation.len);
        let mut arm = || arms.pop().map(|(var, relation)| (weighted(var), relation));
        Ok(arm().map(|inner| Self { witness: weighted(witness), inner, outer: arm() }))
    }

    /// The witness sets that each thread found.
    pub fn classify(&self, cx: &Context, allowance: &Allowance) -> Result<Vec<Sets<W>>> {
        let (witness, (inner, relation)) = (self.witness.var, &self.inner);
        let holders = relation.trie(cx, &[witness, inner.var])?;
        let weights =
            Buffer::collect(cx, (0..relation.column(inner.var).domain).map(|code| inner.weight(code as u32)))?;
        let refinement = || Refinement::new(cx, &self.witness, &holders, &weights);
        let Some((outer, own)) = &self.outer else {
            let mut refinement = refinement()?;
            refinement.classify(&holders.values[0], W::ONE, allowance)?;
            return Ok(vec![refinement.sets]);
        };
        let witnesses = own.trie(cx, &[outer.var, witness])?;
        let pivots = &witnesses.values[0];
        let threads = cx.threads_for(own.len as f64 * holders.len() as f64 / holders.values[0].len().max(1) as f64);
        cx.share(threads, Queue::new(pivots.len(), pivots.len() / (32 * threads)), |queue| {
            let mut refinement = refinement()?;
            for &pivot in std::iter::from_fn(|| queue.next()).flat_map(|part| &pivots[part]) {
                refinement.classify(witnesses.adjacency().neighbours(pivot), outer.weight(pivot), allowance)?;
            }
            Ok(refinement.sets)
        })
    }
}

/// The set of its parent, and one more witness.
#[derive(Clone, Copy)]
struct Class<W> {
    parent: u32,
    witness: u32,
    /// The class that was last split off this one.
    child: u32,
    weight: W,
}

struct Refinement<'a, W> {
    cx: &'a Context,
    witness: &'a Weighted<W>,
    /// The inner values that have each witness, and their weights.
    holders: &'a Trie,
    weights: &'a [W],
    /// The first is that of the empty set.
    classes: Buffer<Class<W>>,
    class_of: Buffer<u32>,
    /// Room to list the values that have left the first class.
    moved: Buffer<u32>,
    sets: Sets<W>,
}

impl<'a, W: Weight> Refinement<'a, W> {
    fn new(cx: &'a Context, witness: &'a Weighted<W>, holders: &'a Trie, weights: &'a [W]) -> Result<Self> {
        let (class_of, moved) = (Buffer::filled(cx, weights.len(), 0)?, Buffer::filled(cx, weights.len() + 1, 0)?);
        Ok(Self { cx, witness, holders, weights, classes: Buffer::new(cx), class_of, moved, sets: Sets::new(cx) })
    }

    /// Adds the subset of `witnesses` that each inner value has, at the value's weight times `factor`.
    fn classify(&mut self, witnesses: &[u32], factor: W, allowance: &Allowance) -> Result<()> {
        if factor.is_zero() {
            return Ok(());
        }
        allowance.spend(witnesses.iter().map(|&witness| self.holders.adjacency().neighbours(witness).len()).sum())?;
        let empty = Class { parent: 0, witness: 0, child: 0, weight: W::ZERO };
        self.classes.clear();
        self.classes.push(empty)?;
        let (class_of, moved, mut len) = (&mut self.class_of[..], &mut self.moved[..], 0);
        for &witness in witnesses.iter().filter(|&&witness| !self.witness.weight(witness).is_zero()) {
            self.cx.check()?;
            // Each class splits at most once, and only if one of its values has the witness.
            let (values, first_new) = (self.holders.adjacency().neighbours(witness), self.classes.len() as u32);
            self.classes
                .lengthen(first_new as usize + values.len().min(first_new as usize), Class { witness, ..empty })?;
            let (classes, mut next) = (&mut self.classes[..], first_new);
            for &value in values {
                let parent = class_of[value as usize];
                moved[len] = value;
                len += usize::from(parent == 0);
                if classes[parent as usize].child < first_new {
                    (classes[parent as usize].child, classes[next as usize].parent) = (next, parent);
                    next += 1;
                }
                class_of[value as usize] = classes[parent as usize].child;
            }
            self.classes.truncate(next as usize);
        }

        let (classes, weights) = (&mut self.classes[..], self.weights);
        self.cx.strides(0..len, |part| {
            for &value in &moved[part] {
                let class = &mut classes[std::mem::take(&mut class_of[value as usize]) as usize];
                class.weight = class.weight.add(weights[value as usize]);
            }
            Ok(())
        })?;
        let parent = |class: &&Class<W>| (class.parent > 0).then(|| &classes[class.parent as usize]);
        for class in classes.iter().filter(|class| !class.weight.is_zero()) {
            self.cx.check()?;
            let set = std::iter::successors(Some(class), parent).map(|class| u64::from(class.witness));
            self.sets.add(set, factor.mul(class.weight))?;
        }
        Ok(())
    }
}
