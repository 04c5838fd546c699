//! A bag that one relation covers: one pass over its rows, looking each up in the other inputs.

use std::iter::zip;
use std::ops::Range;
use std::sync::Arc;

use crate::data::{
    BitSet, Buffer, Chunk, Factor, Index, PerRow, Queue, Relation, Result, Rows, STRIDE, SharedSink, Unary, VECTOR,
    Weight, Weights, prefetch_ahead,
};
use crate::eval::inputs::BagInputs;
use crate::eval::problem::Environment;
use crate::query::{Condition, MAX_VARIABLES, VarId, VarSet};

/// An array of this many bytes stays in cache.
const CACHED: usize = 1 << 20;

/// The rows of one vector that have survived so far.
struct Selection {
    range: Range<usize>,
    /// Empty unless the selection is `sparse`.
    rows: Buffer<u32>,
    sparse: bool,
}

impl Selection {
    #[inline]
    fn len(&self) -> usize {
        if self.sparse { self.rows.len() } else { self.range.len() }
    }

    #[inline]
    fn rows(&mut self) -> Result<&mut Buffer<u32>> {
        if !std::mem::replace(&mut self.sparse, true) {
            self.rows.extend(self.range.start as u32..self.range.end as u32)?;
        }
        Ok(&mut self.rows)
    }

    /// Calls `body` with each selected value of `column` and the item that goes with it.
    #[inline(always)]
    fn zip<C: Copy, T>(&self, column: &[C], items: impl IntoIterator<Item = T>, mut body: impl FnMut(C, T)) {
        match self.sparse {
            true => self.rows.iter().zip(items).for_each(|(&row, item)| body(column[row as usize], item)),
            false => column[self.range.clone()].iter().zip(items).for_each(|(&value, item)| body(value, item)),
        }
    }

    /// Drops the rows that weigh nothing.
    fn compact<W: Weight>(&mut self, weights: &mut Buffer<W>) -> Result<&[u32]> {
        let (rows, mut each) = (self.rows()?, weights.iter());
        rows.retain(|_| each.next().is_some_and(|weight| !weight.is_zero()));
        if rows.len() < weights.len() {
            weights.retain(|weight| !weight.is_zero());
        }
        Ok(rows)
    }
}

pub struct Scan<'a, W> {
    env: &'a Environment<'a>,
    base: Rows<W>,
    constant: W,
    sets: Vec<(VarId, Arc<BitSet>)>,
    arrays: Vec<(VarId, Arc<Buffer<W>>)>,
    indexes: Vec<(Vec<VarId>, Index<W>)>,
    conditions: Vec<&'a Condition>,
    existential: bool,
}

impl<'a, W: Weight> Scan<'a, W> {
    /// One of the inputs has all the variables. Rows that differ only in how often they are stored are harmless to an
    /// `existential` step, or a maximum; any other must see each once.
    pub fn new(env: &'a Environment<'a>, bag: BagInputs<'a, W>) -> Result<Self> {
        let BagInputs { vars, mut inputs, conditions, existential, .. } = bag;
        let cx = env.cx;
        // Scanning the largest relation saves indexing it. Of one variable, the relations all become arrays anyway.
        let size = |input: &Factor<W>| if let Factor::Rows(rows) = input { rows.relation.len } else { 0 };
        let covering = (0..inputs.len()).filter(|&input| inputs[input].vars() == vars);
        let base = covering.max_by_key(|&input| size(&inputs[input]));
        let base = base.map_or(Factor::Scalar(W::ONE), |base| inputs.swap_remove(base));
        let base = match base.to_rows(cx)? {
            rows @ Rows { weights: Weights::Set, .. } if existential || W::IDEMPOTENT => rows,
            Rows { weights: Weights::Set, distinct: false, .. } if vars.len() == 1 => {
                base.into_lookup(cx)?.to_rows(cx)?
            }
            rows @ Rows { weights: Weights::Set, .. } => rows.deduplicated(cx)?,
            rows => rows,
        };
        let mut scan = Self {
            env,
            base,
            constant: W::ONE,
            sets: vec![],
            arrays: vec![],
            indexes: vec![],
            conditions,
            existential,
        };
        for input in inputs {
            match input.into_lookup(cx)? {
                Factor::Scalar(weight) => scan.constant = scan.constant.mul(weight),
                Factor::Unary { var, values: Unary::Set(codes), .. } => scan.sets.push((var, codes)),
                Factor::Unary { var, values: Unary::Weighted(weights), .. } => scan.arrays.push((var, weights)),
                Factor::Rows(rows) => {
                    let order = rows.relation.by_selectivity(cx)?;
                    let index = rows.index(cx, &order)?;
                    scan.indexes.push((order, index));
                }
            }
        }
        Ok(scan)
    }

    /// Eliminates all variables but `output`.
    pub fn message(&self, output: VarSet) -> Result<Factor<W>> {
        let (relation, existential) = (self.base.relation.project(output), self.existential);
        match &relation.columns[..] {
            [] => {
                let add = |sum: &mut W, _: &Selection, weights: &[W]| *sum = weights.iter().copied().fold(*sum, W::add);
                let sum = self.fold(0, || Ok(W::ZERO), add)?.into_iter().fold(W::ZERO, W::add);
                Ok(Factor::Scalar(if existential && !sum.is_zero() { W::ONE } else { sum }))
            }
            [(var, column)] => {
                let (codes, domain) = (&column.codes[..], column.domain);
                let values = if existential { self.to_set(codes, domain)? } else { self.to_array(codes, domain)? };
                Ok(Factor::Unary { var: *var, domain, values })
            }
            _ => {
                let (relation, weights) = self.survivors(relation)?;
                Ok(Factor::new(relation, weights))
            }
        }
    }

    fn to_set(&self, codes: &[u32], domain: usize) -> Result<Unary<W>> {
        let insert = |set: &mut BitSet, rows: &Selection, weights: &[W]| {
            let words = &mut set.words[..];
            rows.zip(codes, weights, |code, weight| {
                words[code as usize / 64] |= u64::from(!weight.is_zero()) << (code % 64)
            });
        };
        let mut sets = self.fold(domain / 64, || BitSet::new(self.env.cx, domain), insert)?;
        let mut all = sets.swap_remove(0);
        sets.iter().for_each(|set| all.unite(set));
        Ok(Unary::Set(Arc::new(all)))
    }

    fn to_array(&self, codes: &[u32], domain: usize) -> Result<Unary<W>> {
        let add = |sums: &mut Buffer<W>, rows: &Selection, weights: &[W]| {
            let sums = &mut sums[..];
            rows.zip(codes, weights, |code, &weight| sums[code as usize] = sums[code as usize].add(weight));
        };
        let mut arrays = self.fold(domain, || Buffer::filled(self.env.cx, domain, W::ZERO), add)?;
        let mut all = arrays.swap_remove(0);
        for array in arrays {
            all.iter_mut().zip(array.iter()).for_each(|(sum, &part)| *sum = sum.add(part));
        }
        Ok(Unary::Weighted(Arc::new(all)))
    }

    /// The rows of `relation` that pass, with their weights. Whoever needs them distinct removes the duplicates.
    fn survivors(&self, relation: Relation) -> Result<(Relation, Weights<W>)> {
        let (cx, existential) = (self.env.cx, self.existential);
        if self.sets.is_empty() && self.arrays.is_empty() && self.indexes.is_empty() && self.conditions.is_empty() {
            let weights = match &self.base.weights {
                Weights::Set if !existential => Weights::Multiset,
                weights => weights.clone(),
            };
            return Ok((relation, weights));
        }
        let weighted = !self.arrays.is_empty()
            || self.indexes.iter().any(|(_, index)| index.weights.is_some())
            || matches!(self.base.weights, Weights::Each(_));
        let (mut kept, mut all) = (Buffer::new(cx), Buffer::new(cx));
        self.visit(&Queue::new(relation.len, STRIDE), |rows, weights| {
            kept.extend_from_slice(rows.compact(weights)?)?;
            all.extend_from_slice(if weighted { weights } else { &[] })
        })?;
        let weights = match (existential, weighted) {
            (true, _) => Weights::Set,
            (false, false) => Weights::Multiset,
            (false, true) => Weights::stored(all),
        };
        Ok((if kept.len() == relation.len { relation } else { relation.gather(cx, &kept, VarSet::EMPTY)? }, weights))
    }

    /// Passes on the rows that survive, eliminating nothing, and returns their number.
    pub fn stream(mut self, output: &[VarId], sink: &SharedSink<W>) -> Result<u64> {
        let cx = self.env.cx;
        self.base = match output {
            [] => self.base,
            [_] => Factor::Rows(self.base).into_lookup(cx)?.to_rows(cx)?,
            _ => self.base.deduplicated(cx)?,
        };
        let relation = &self.base.relation;
        let counts = cx.share(cx.threads_for(relation.len as f64), Queue::new(relation.len, STRIDE), |queue| {
            let (mut chunk, mut sink, mut count) = (Chunk::new(cx, output.len()), sink, 0);
            self.visit(queue, |rows, weights| {
                let rows = rows.compact(weights)?;
                count += rows.len() as u64;
                for (codes, &var) in chunk.columns.iter_mut().zip(output) {
                    let column = &relation.column(var).codes[..];
                    codes.extend(rows.iter().map(|&row| column[row as usize]))?;
                }
                chunk.weights.extend_from_slice(weights)?;
                if chunk.is_full() { chunk.flush(&mut sink) } else { Ok(()) }
            })?;
            chunk.flush(&mut sink).map(|()| count)
        })?;
        Ok(counts.into_iter().sum())
    }

    /// Folds the surviving rows into one accumulator a thread, each of which takes `merge_cost` to merge.
    fn fold<A: Send>(
        &self,
        merge_cost: usize,
        start: impl Fn() -> Result<A> + Sync,
        add: impl Fn(&mut A, &Selection, &[W]) + Sync,
    ) -> Result<Vec<A>> {
        let (cx, len) = (self.env.cx, self.base.relation.len);
        let threads = cx.threads_for(len as f64 / 4.0).min(len / merge_cost.max(1));
        cx.share(threads, Queue::new(len, STRIDE), |queue| {
            let mut accumulator = start()?;
            self.visit(queue, |rows, weights| {
                add(&mut accumulator, rows, weights);
                Ok(())
            })?;
            Ok(accumulator)
        })
    }

    /// Calls `body` with rows and their weights, a vector at a time. Those that weigh nothing do not survive.
    fn visit(&self, queue: &Queue, mut body: impl FnMut(&mut Selection, &mut Buffer<W>) -> Result<()>) -> Result<()> {
        let cx = self.env.cx;
        let mut codes: Vec<&[u32]> = vec![&[]; MAX_VARIABLES];
        self.base.relation.columns.iter().for_each(|(var, column)| codes[*var] = &column.codes);
        let (mut rows, mut weights) =
            (Selection { range: 0..0, rows: Buffer::new(cx), sparse: false }, Buffer::new(cx));
        while let Some(part) = queue.next() {
            for start in part.clone().step_by(VECTOR) {
                cx.check()?;
                (rows.range, rows.sparse) = (start..part.end.min(start + VECTOR), false);
                rows.rows.clear();
                if !self.sets.is_empty() || !self.conditions.is_empty() {
                    self.filter(&codes, rows.rows()?)?;
                }
                weights.clear();
                weights.lengthen(rows.len(), self.constant)?;
                self.weigh(&codes, &mut rows, &mut weights)?;
                body(&mut rows, &mut weights)?;
            }
        }
        Ok(())
    }

    fn filter(&self, codes: &[&[u32]], rows: &mut Buffer<u32>) -> Result<()> {
        for (var, set) in &self.sets {
            let codes = codes[var.0];
            rows.retain(|row| set.contains(codes[row as usize]));
        }
        for condition in &self.conditions {
            match condition {
                Condition::Codes(test) => rows.retain(|row| test.holds(&|var| codes[var.0][row as usize])),
                Condition::Batch(expr, args) => {
                    let gather = |var: &VarId| rows.iter().map(|&row| codes[var.0][row as usize]).collect();
                    let columns: Vec<Vec<u32>> = args.iter().map(gather).collect();
                    let columns: Vec<&[u32]> = columns.iter().map(Vec::as_slice).collect();
                    let mut passes = (self.env.evaluator)(*expr, args, &columns)?.into_iter();
                    rows.retain(|_| passes.next() == Some(true));
                }
            }
        }
        Ok(())
    }

    /// Multiplies `products` by what each of `rows` weighs in every input.
    fn weigh(&self, codes: &[&[u32]], rows: &mut Selection, products: &mut [W]) -> Result<()> {
        if let Weights::Each(each) = &self.base.weights {
            let multiply = |own, weight: &mut W| *weight = weight.mul(own);
            match &**each {
                PerRow::Stored(all) => rows.zip(all, &mut *products, multiply),
                PerRow::Derived(each) => {
                    zip(each.of(rows.rows()?), &mut *products).for_each(|(own, weight)| multiply(own, weight))
                }
            }
        }
        for (var, array) in &self.arrays {
            let array = &array[..];
            if size_of_val(array) <= CACHED {
                rows.zip(codes[var.0], &mut *products, |code, weight| *weight = weight.mul(array[code as usize]));
                continue;
            }
            let mut places = [0; VECTOR];
            rows.zip(codes[var.0], &mut places, |code, place| *place = code);
            for (position, weight) in products.iter_mut().enumerate() {
                prefetch_ahead(array, &places, position);
                *weight = weight.mul(array[places[position] as usize]);
            }
        }
        for (order, Index { trie, weights }) in &self.indexes {
            for (weight, &row) in products.iter_mut().zip(rows.rows()?.iter()).filter(|(weight, _)| !weight.is_zero()) {
                *weight = match trie.find(|level| codes[order[level].0][row as usize]) {
                    Some(leaf) => weights.as_ref().map_or(*weight, |weights| weight.mul(weights[leaf])),
                    None => W::ZERO,
                };
            }
        }
        Ok(())
    }
}
