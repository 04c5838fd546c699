//! The worst-case optimal join: binds one variable after another to the values that all its inputs allow.

use std::ops::Range;

use super::local::LocalBits;
use super::sorted::{Marks, SKEW, gallop, intersect, narrow};
use super::stage::{Check, Cursor, Kernel, Level, Levels, Proposer, Stage};
use super::table::MessageTable;
use crate::data::{BitSet, Buffer, Chunk, Context, Result, STRIDE, Weight};
use crate::eval::problem::Environment;
use crate::query::{MAX_VARIABLES, Test, VarId, VarSet};

/// The candidates that are tried first where one witness is enough. Each further lot is four times as large.
const FIRST_LOT: usize = 4;
/// The lists that are fetched before their turn.
const LOOKAHEAD: usize = 128;

/// Where the rows of a stage go.
pub enum Target<'a, W> {
    Table(&'a mut MessageTable<W>),
    Chunk { chunk: &'a mut Chunk<W>, order: &'a [VarId], flush: Option<&'a mut Flush<'a, W>> },
}

type Flush<'a, W> = dyn FnMut(&mut Chunk<W>) -> Result<()> + 'a;

/// The state of a thread that its stages use in turn.
pub struct Scratch<W> {
    /// The current value of each variable.
    values: Vec<u32>,
    /// For each trie level, the positions of the values that go with the variables bound before it.
    ranges: Vec<Range<usize>>,
    /// For each trie level, the position last found.
    hints: Vec<usize>,
    /// For each level of the join, room for its candidates.
    candidates: Vec<Option<Buffer<u32>>>,
    /// Rows that wait for the host's predicates.
    pending: Chunk<W>,
    pub work: usize,
    next_check: usize,
}

impl<W: Weight> Scratch<W> {
    pub fn new(cx: &Context, stages: &[Stage<W>]) -> Self {
        let most = |size: fn(&Levels<W>) -> usize| {
            let sizes = stages.iter().map(|s| if let Kernel::Levels(levels) = &s.kernel { size(levels) } else { 0 });
            sizes.max().unwrap_or(0)
        };
        Self {
            values: vec![0; MAX_VARIABLES],
            ranges: vec![0..0; most(|levels| levels.slots)],
            hints: vec![0; most(|levels| levels.slots)],
            candidates: (0..most(|levels| levels.levels.len())).map(|_| None).collect(),
            pending: Chunk::new(cx, most(|levels| levels.batch_vars.len())),
            work: 0,
            next_check: STRIDE,
        }
    }

    /// Notes work done, and now and then looks whether it is still wanted.
    #[inline]
    pub fn spend(&mut self, cx: &Context, work: usize) -> Result<()> {
        self.work += work;
        if self.work < self.next_check {
            return Ok(());
        }
        self.next_check = self.work + STRIDE;
        cx.check()
    }
}

pub struct Walk<'a, W> {
    pub env: &'a Environment<'a>,
    pub stage: &'a Stage<'a, W>,
    pub levels: &'a Levels<'a, W>,
    pub pivots: &'a [u32],
    pub earlier: &'a [MessageTable<W>],
    pub target: Target<'a, W>,
    pub scratch: &'a mut Scratch<W>,
    /// One for each trie level.
    pub marks: &'a mut [Marks],
    pub bits: &'a mut LocalBits,
}

impl<'a, W: Weight> Walk<'a, W> {
    pub fn run(mut self) -> Result<()> {
        if !self.levels.constant.is_zero() {
            self.bind(0, self.levels.constant)?;
        }
        self.decide_pending()
    }

    /// Binds the variables from level `depth` on, and answers whether that gave a row.
    fn bind(&mut self, depth: usize, weight: W) -> Result<bool> {
        let Some(level) = self.levels.levels.get(depth) else { return self.emit(weight).map(|()| true) };
        if depth == self.levels.witness_from
            && matches!(&self.target, Target::Table(table) if table.get(&self.scratch.values).is_some())
        {
            return Ok(true);
        }
        if let (1, Some(local)) = (depth, &self.levels.local) {
            self.warm(depth, &[]);
            let pivot = self.scratch.values[self.levels.levels[0].var];
            if let Some(count) = local.count(self.env.cx, pivot, self.bits)? {
                return self.emit_times(count, weight);
            }
        }
        let (mut list, shortest) = match &level.proposer {
            Proposer::Tuples(stage, bound) => return self.bind_tuples(depth, &self.earlier[*stage], *bound, weight),
            Proposer::Pivots => (self.pivots, 0),
            Proposer::Codes(stage) if self.levels.counted() == Some(*stage) => {
                return self.emit_times(self.earlier[*stage].len(), weight);
            }
            Proposer::Codes(stage) => (self.earlier[*stage].dense().codes(), 0),
            Proposer::Lists(cursors) => {
                // A steady list is better looked up in than gone through.
                let lists = cursors.iter().map(|cursor| self.list(cursor)).zip(0..);
                let effort = |&(list, at): &(&[u32], usize)| list.len() * if cursors[at].steady { SKEW } else { 1 };
                lists.min_by_key(effort).unwrap_or_default()
            }
        };
        let (mut filters, mut others) = (&level.filters[..], &[][..]);
        if let Proposer::Lists(cursors) = &level.proposer {
            others = if cursors.len() > 1 { &cursors[..] } else { &[] };
            while let [rest @ .., Check::Test(Test::Compare(left, comparison, right))] = filters
                && let Some(part) = narrow(list, level.var, (*left, *comparison, *right), &self.scratch.values)
            {
                (list, filters) = (part, rest);
            }
        }
        self.scratch.spend(self.env.cx, list.len() + 1)?;
        if list.is_empty() || (others.is_empty() && filters.is_empty()) {
            return self.bind_each(depth, list, weight);
        }

        if self.levels.sums_last
            && depth + 1 == self.levels.levels.len()
            && filters.is_empty()
            && level.entries.is_empty()
            && let [_, _] = others
            && let Some(set) = self.marked(&others[1 - shortest], level.domain, list.len())
        {
            // Only the size of the intersection is wanted.
            let count = list.iter().filter(|&&code| set.contains(code)).count();
            return self.emit_times(count, weight);
        }

        let mut candidates = self.scratch.candidates[depth].take().unwrap_or_else(|| Buffer::new(self.env.cx));
        let (mut lot, mut found) = (if depth >= self.levels.witness_from { FIRST_LOT } else { list.len() }, false);
        while !found && !list.is_empty() {
            candidates.clear();
            candidates.extend_from_slice(list.split_off(..lot.min(list.len())).unwrap_or_default())?;
            for (_, cursor) in others.iter().enumerate().filter(|(position, _)| *position != shortest) {
                self.intersect(&mut candidates, cursor, level.domain);
            }
            filters.iter().for_each(|filter| self.filter(filter, level.var, &mut candidates));
            found = self.bind_each(depth, &candidates, weight)?;
            lot *= 4;
        }
        self.scratch.candidates[depth] = Some(candidates);
        Ok(found)
    }

    #[inline]
    fn bind_each(&mut self, depth: usize, codes: &[u32], weight: W) -> Result<bool> {
        let level = &self.levels.levels[depth];
        let is_last = depth + 1 == self.levels.levels.len();
        if is_last && level.entries.is_empty() {
            return if codes.is_empty() { Ok(false) } else { self.emit_all(level.var, codes, weight).map(|()| true) };
        }
        if is_last && self.levels.sums_last {
            let sum = self.sum(level, codes);
            return if sum.is_zero() { Ok(false) } else { self.emit(weight.mul(sum)).map(|()| true) };
        }
        if let (true, Proposer::Codes(stage), [Check::Probe(probed)]) = (is_last, &level.proposer, &level.entries[..])
            && let Some(weights) = self.earlier[*stage].weights().filter(|_| stage == probed)
            && let Target::Chunk { chunk, order, flush } = &mut self.target
            && self.levels.batch.is_empty()
            && order.contains(&level.var)
        {
            // The rows of an earlier table go out as they are.
            for codes in codes.chunks(STRIDE) {
                let first = chunk.len();
                chunk.push_all(order, &self.scratch.values, (level.var, codes), weight)?;
                chunk.weights[first..]
                    .iter_mut()
                    .zip(codes)
                    .for_each(|(own, &code)| *own = own.mul(weights[code as usize]));
                flush.as_mut().filter(|_| chunk.is_full()).map_or(Ok(()), |flush| flush(chunk))?;
            }
            return Ok(!codes.is_empty());
        }
        self.warm(depth, codes);
        let mut found = false;
        for &code in codes {
            self.scratch.values[level.var] = code;
            if let Some(weight) = self.enter(level, weight) {
                found |= self.bind(depth + 1, weight)?;
                if found && depth >= self.levels.witness_from {
                    break;
                }
            }
        }
        Ok(found)
    }

    /// Fetches the lists that `codes` lead to. A pivot has too few for their cache misses to overlap, but those of
    /// the pivots after it follow in the same trie, and are fetched with them.
    #[inline]
    fn warm(&mut self, depth: usize, codes: &[u32]) {
        let (level, mut codes) = (&self.levels.levels[depth], codes);
        if let (1, Proposer::Lists(cursors)) = (depth, &level.proposer)
            && let [cursor @ Cursor { depth: 1, .. }] = &cursors[..]
        {
            let (all, own) = (&cursor.index.trie.values[1], self.scratch.ranges[cursor.slot].clone());
            let warmed = &mut self.marks[cursor.slot].warmed;
            if warmed.start <= own.start && own.end <= warmed.end {
                return;
            }
            *warmed = own.start..all.len().min(own.end + LOOKAHEAD);
            codes = &all[warmed.clone()];
        }
        for check in &level.entries {
            if let Check::Descend(_, Cursor { index, depth: 0, .. }) = check {
                index.trie.warm(codes);
            }
        }
    }

    /// The total weight that a level's checks give to `codes`.
    #[inline]
    fn sum(&mut self, level: &Level<W>, codes: &[u32]) -> W {
        let array = match &level.entries[..] {
            [Check::Weigh(_, weights)] => Some(&weights[..]),
            [Check::Probe(stage)] => self.earlier[*stage].weights(),
            _ => None,
        };
        if let Some(weights) = array {
            return codes.iter().fold(W::ZERO, |sum, &code| sum.add(weights[code as usize]));
        }
        codes.iter().fold(W::ZERO, |sum, &code| {
            self.scratch.values[level.var] = code;
            sum.add(self.enter(level, W::ONE).unwrap_or(W::ZERO))
        })
    }

    fn bind_tuples(&mut self, depth: usize, table: &'a MessageTable<W>, bound: VarSet, weight: W) -> Result<bool> {
        let (table, mut found) = (table.hashed(), false);
        self.scratch.spend(self.env.cx, table.len())?;
        for (row, own) in table.rows() {
            let values = &mut self.scratch.values;
            if table.vars.iter().zip(row).any(|(&var, &code)| bound.contains(var) && values[var] != code) {
                continue;
            }
            table.vars.iter().zip(row).for_each(|(&var, &code)| values[var] = code);
            if let Some(weight) = self.enter(&self.levels.levels[depth], weight.mul(own)) {
                found |= self.bind(depth + 1, weight)?;
                if found && depth >= self.levels.witness_from {
                    break;
                }
            }
        }
        Ok(found)
    }

    /// Keeps the candidates that are in the cursor's list.
    #[inline]
    fn intersect(&mut self, candidates: &mut Buffer<u32>, cursor: &'a Cursor<W>, domain: usize) {
        match self.marked(cursor, domain, candidates.len()) {
            Some(set) => candidates.retain(|code| set.contains(code)),
            None => intersect(candidates, self.list(cursor)),
        }
    }

    /// The cursor's list as a set, if it is steady and has met enough candidates.
    #[inline]
    fn marked(&mut self, cursor: &Cursor<W>, domain: usize, candidates: usize) -> Option<&BitSet> {
        let (level, list) = (&cursor.index.trie.values[cursor.depth][..], self.scratch.ranges[cursor.slot].clone());
        if cursor.steady { self.marks[cursor.slot].of(self.env.cx, (level, domain), list, candidates) } else { None }
    }

    #[inline]
    fn list(&self, cursor: &'a Cursor<W>) -> &'a [u32] {
        let values = &cursor.index.trie.values[cursor.depth];
        if cursor.depth == 0 { values } else { &values[self.scratch.ranges[cursor.slot].clone()] }
    }

    fn filter(&mut self, check: &Check<W>, var: VarId, candidates: &mut Buffer<u32>) {
        let values = &self.scratch.values;
        match *check {
            Check::Member(_, ref set) => candidates.retain(|code| set.contains(code)),
            Check::Probe(stage) if matches!(self.earlier[stage], MessageTable::Dense(_)) => {
                let table = self.earlier[stage].dense();
                candidates.retain(|code| table.contains(code));
            }
            Check::Test(&Test::Compare(left, comparison, right)) if left != right && left == var => {
                let right = values[right];
                candidates.retain(|code| comparison.holds(code, right));
            }
            Check::Test(&Test::Compare(left, comparison, right)) if left != right => {
                let left = values[left];
                candidates.retain(|code| comparison.holds(left, code));
            }
            _ => candidates.retain(|code| {
                self.scratch.values[var] = code;
                self.check(check, W::ONE).is_some()
            }),
        }
    }

    #[inline]
    fn enter(&mut self, level: &Level<W>, weight: W) -> Option<W> {
        level.entries.iter().try_fold(weight, |weight, check| self.check(check, weight))
    }

    /// Applies a check to the current values: the weight after it, or `None` if it fails.
    #[inline(always)]
    fn check(&mut self, check: &Check<W>, weight: W) -> Option<W> {
        let Scratch { values, ranges, hints, .. } = &mut *self.scratch;
        match check {
            Check::Descend(var, Cursor { index, depth, slot, .. }) => {
                let (trie, code) = (&*index.trie, values[*var]);
                let node = if *depth == 0 {
                    trie.root(code)?
                } else {
                    // Candidates mostly ascend, so the search can go on from where the last one ended.
                    let (list, range, hint) = (&trie.values[*depth][..], ranges[*slot].clone(), hints[*slot]);
                    let start = if range.contains(&hint) && list[hint] <= code { hint } else { range.start };
                    let node = start + gallop(&list[start..range.end], code);
                    hints[*slot] = node;
                    (node < range.end && list[node] == code).then_some(node)?
                };
                if depth + 1 < trie.depth() {
                    ranges[slot + 1] = trie.children(*depth, node);
                    return Some(weight);
                }
                Some(index.weights.as_ref().map_or(weight, |weights| weight.mul(weights[node])))
            }
            Check::Member(var, set) => set.contains(values[*var]).then_some(weight),
            Check::Weigh(var, weights) => Some(weight.mul(weights[values[*var] as usize])).filter(|w| !w.is_zero()),
            Check::Probe(stage) => self.earlier[*stage].get(values).map(|own| weight.mul(own)),
            Check::Test(test) => test.holds(&|var| values[var]).then_some(weight),
        }
    }

    #[inline]
    fn emit(&mut self, weight: W) -> Result<()> {
        let Scratch { values, pending, .. } = &mut *self.scratch;
        if self.levels.batch.is_empty() {
            return self.target.add(values, weight);
        }
        pending.push(&self.levels.batch_vars, values, weight)?;
        if pending.is_full() { self.decide_pending() } else { Ok(()) }
    }

    /// Emits one row that stands for `count` of them, and answers whether there are any.
    #[inline]
    fn emit_times(&mut self, count: usize, weight: W) -> Result<bool> {
        if count == 0 { Ok(false) } else { self.emit(weight.mul(W::of(count))).map(|()| true) }
    }

    /// Emits a row for each of `codes` as the value of `var`, the last variable.
    #[inline]
    fn emit_all(&mut self, var: VarId, codes: &[u32], weight: W) -> Result<()> {
        match &mut self.target {
            _ if !self.levels.batch.is_empty() => {}
            Target::Table(MessageTable::Dense(table)) if table.var == var => return table.add_all(codes, weight),
            Target::Chunk { chunk, order, flush } if order.contains(&var) => {
                for codes in codes.chunks(STRIDE) {
                    chunk.push_all(order, &self.scratch.values, (var, codes), weight)?;
                    flush.as_mut().filter(|_| chunk.is_full()).map_or(Ok(()), |flush| flush(chunk))?;
                }
                return Ok(());
            }
            _ if self.stage.key.contains(&var) => {}
            _ if self.stage.existential => return self.emit(weight),
            _ => return self.emit(weight.mul(W::of(codes.len()))),
        }
        codes.iter().try_for_each(|&code| {
            self.scratch.values[var] = code;
            self.emit(weight)
        })
    }

    /// Has the host decide its predicates on the pending rows, and emits those that pass.
    fn decide_pending(&mut self) -> Result<()> {
        let (pending, vars) = (&mut self.scratch.pending, &self.levels.batch_vars);
        if pending.is_empty() {
            return Ok(());
        }
        let mut passes = vec![true; pending.len()];
        for &(expr, args) in &self.levels.batch {
            let column = |arg| &pending.columns[vars.partition_point(|var| var < arg)][..];
            let verdicts = (self.env.evaluator)(expr, args, &args.iter().map(column).collect::<Vec<_>>())?;
            passes.iter_mut().zip(verdicts).for_each(|(passes, verdict)| *passes &= verdict);
        }
        let mut values = self.scratch.values.clone();
        for row in (0..passes.len()).filter(|&row| passes[row]) {
            vars.iter().zip(&pending.columns).for_each(|(&var, codes)| values[var] = codes[row]);
            self.target.add(&values, pending.weights[row])?;
        }
        pending.clear();
        self.env.cx.check()
    }
}

impl<W: Weight> Target<'_, W> {
    #[inline]
    fn add(&mut self, values: &[u32], weight: W) -> Result<()> {
        match self {
            Self::Table(table) => table.add(values, weight),
            Self::Chunk { chunk, order, flush } => {
                chunk.push(order, values, weight)?;
                flush.as_mut().filter(|_| chunk.is_full()).map_or(Ok(()), |flush| flush(chunk))
            }
        }
    }
}
