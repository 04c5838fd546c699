//! Compiles a bag: an order of its variables, tries in that order, and what to check as each variable is bound.

use std::sync::Arc;

use itertools::Itertools;

use super::hop::{Hop, StageTrie};
use super::local::{Arrow, Neighbourhood};
use super::table::Message;
use crate::data::{BitSet, Buffer, Context, Factor, Index, Relation, Result, Rows, Trie, Unary, Weight, Weights};
use crate::eval::inputs::BagInputs;
use crate::query::{Condition, ExprId, Test, VarId, VarSet};

pub struct Stage<'a, W> {
    pub kernel: Kernel<'a, W>,
    /// The variables of the stage's table, and the domain of the first.
    pub key: Vec<VarId>,
    pub domain: usize,
    pub existential: bool,
    /// A trie that starts with the pivot, if the stage has one.
    pub pivots: Option<Arc<Trie>>,
    pub indexed_rows: usize,
    pub index_bytes: usize,
}

/// Whether a stage may be a [`Hop`], which needs a table to fill, and one pivot at a time.
#[derive(Clone, Copy, PartialEq)]
pub enum Hops {
    Allowed,
    Barred,
}

pub enum Kernel<'a, W> {
    Hop(Hop),
    Levels(Levels<'a, W>),
}

pub struct Levels<'a, W> {
    pub levels: Vec<Level<'a, W>>,
    pub constant: W,
    /// From this level on all output variables are bound, and the first witness ends the search.
    pub witness_from: usize,
    /// Whether nothing but a sum is wanted of the last variable.
    pub sums_last: bool,
    /// The number of trie levels, each of which has a slot for its current range.
    pub slots: usize,
    /// The predicates that the host decides, and the variables that they and the output need.
    pub batch: Vec<(ExprId, &'a [VarId])>,
    pub batch_vars: Vec<VarId>,
    /// Another way to count the bindings below a pivot.
    pub local: Option<Neighbourhood>,
}

impl<W> Levels<'_, W> {
    /// The relations of the levels, if beyond the first they ask for nothing but sets of pairs. `level_of` gives the
    /// level of each trie level.
    fn arrows(&self, level_of: impl Fn(usize) -> Option<usize>) -> Option<Vec<Arrow>> {
        let mut arrows = vec![];
        for (to, level) in self.levels.iter().enumerate().skip(1) {
            let Proposer::Lists(cursors) = &level.proposer else { return None };
            let only_descends = level
                .entries
                .iter()
                .all(|own| matches!(own, Check::Descend(_, Cursor { depth: 0, index, .. }) if index.trie.depth() == 2));
            for Cursor { index, depth, slot, .. } in cursors {
                let is_plain = (*depth, index.trie.depth()) == (1, 2) && index.weights.is_none();
                (is_plain && only_descends && level.filters.is_empty()).then_some(())?;
                arrows.push(Arrow {
                    from: level_of(slot - 1)?,
                    to,
                    trie: Arc::clone(&index.trie),
                    domain: level.domain,
                });
            }
        }
        Some(arrows)
    }

    /// The earlier stage whose codes the last level does nothing with but count.
    #[inline]
    pub fn counted(&self) -> Option<usize> {
        match self.levels.last()? {
            Level { proposer: Proposer::Codes(stage), filters, entries, .. }
                if self.sums_last && filters.is_empty() && entries.is_empty() =>
            {
                Some(*stage)
            }
            _ => None,
        }
    }
}

/// Binds one variable, or all variables of an earlier table.
pub struct Level<'a, W> {
    pub var: VarId,
    pub domain: usize,
    pub proposer: Proposer<W>,
    /// Applied to the whole list of candidates.
    pub filters: Vec<Check<'a, W>>,
    /// Applied to one candidate at a time.
    pub entries: Vec<Check<'a, W>>,
}

pub enum Proposer<W> {
    Pivots,
    /// The intersection of the current lists of these trie levels.
    Lists(Vec<Cursor<W>>),
    /// The codes in an earlier table of one variable.
    Codes(usize),
    /// The rows of an earlier table, of whose variables these are bound already.
    Tuples(usize, VarSet),
}

/// One level of a trie.
#[derive(Clone)]
pub struct Cursor<W> {
    pub index: Index<W>,
    pub depth: usize,
    pub slot: usize,
    /// Whether the list stays the same while the variable just before this one runs through its values.
    pub steady: bool,
}

pub enum Check<'a, W> {
    /// Follows the variable's value down a trie.
    Descend(VarId, Cursor<W>),
    Member(VarId, Arc<BitSet>),
    Weigh(VarId, Arc<Buffer<W>>),
    /// Looks the bound variables up in an earlier table.
    Probe(usize),
    Test(&'a Test),
}

/// What binds the next variables.
#[derive(Clone, Copy)]
enum Move {
    Pivots,
    Lists(VarId),
    Table(usize),
}

impl<'a, W: Weight> Stage<'a, W> {
    /// `messages` describes the tables of the earlier stages, and last that of this one.
    pub fn new(
        cx: &Context,
        mut bag: BagInputs<'a, W>,
        pivot: VarId,
        messages: &[Message],
        domains: &[usize],
        hops: Hops,
    ) -> Result<Self> {
        let Message { vars: key, existential } = messages[messages.len() - 1];
        let indexed_rows = bag.stored_rows();
        let supplied = bag.guards.iter().map(Relation::vars).collect::<VarSet>()
            | bag.inputs.iter().map(Factor::vars).filter(|vars| vars.len() > 1).collect()
            | bag.streamed.iter().map(|&stage| messages[stage].vars.with(pivot)).collect();
        // A relation of one variable is looked up, unless nothing else can list that variable's values.
        let mut unlisted = bag.vars - supplied;
        let inputs = std::mem::take(&mut bag.inputs).into_iter().map(|input| {
            let lists = input.vars().meets(unlisted);
            unlisted = unlisted - input.vars();
            if lists { input.to_rows(cx).map(Factor::Rows) } else { input.into_lookup(cx) }
        });
        bag.inputs = inputs.collect::<Result<_>>()?;

        let hop = if hops == Hops::Allowed { Hop::recognize(cx, &bag, pivot, messages)? } else { None };
        let (tries, kernel) = match hop {
            Some(hop) => (hop.tries(), Kernel::Hop(hop)),
            None => {
                let (tries, levels) = Compiler { bag, pivot, messages, domains }.compile(cx)?;
                (tries, Kernel::Levels(levels))
            }
        };
        Ok(Self {
            kernel,
            key: key.iter().collect(),
            domain: key.first().map_or(0, |var| domains[var.0]),
            existential,
            indexed_rows,
            index_bytes: tries.iter().map(|own| own.trie.bytes()).sum(),
            pivots: tries
                .into_iter()
                .filter(|own| own.starts_with_pivot)
                .map(|own| own.trie)
                .min_by_key(|t| t.values[0].len()),
        })
    }
}

struct Compiler<'a, 'm, W> {
    bag: BagInputs<'a, W>,
    pivot: VarId,
    messages: &'m [Message],
    domains: &'m [usize],
}

impl<'a, W: Weight> Compiler<'a, '_, W> {
    fn compile(&self, cx: &Context) -> Result<(Vec<StageTrie>, Levels<'a, W>)> {
        let moves = self.moves();
        let order: Vec<VarId> = moves.iter().flat_map(|&(_, vars)| vars.iter()).collect();
        let guards = self.bag.guards.iter().map(|guard| Rows {
            relation: guard.clone(),
            weights: Weights::Set,
            distinct: false,
        });
        let relations: Vec<Rows<W>> = self.relations().cloned().chain(guards).collect();
        let work = relations.iter().map(|rows| rows.relation.len as f64).sum();
        let indexes = cx.map(work, relations, |rows| {
            let vars = rows.relation.vars();
            let own: Vec<VarId> = order.iter().copied().filter(|&var| vars.contains(var)).collect();
            Ok((rows.index(cx, &own)?, own))
        })?;
        let level_of = |var| moves.iter().position(|(_, vars)| vars.contains(var));
        let mut cursors: Vec<(VarId, Cursor<W>)> = vec![];
        for (index, vars) in &indexes {
            for (depth, &var) in vars.iter().enumerate() {
                let steady = depth > 0 && level_of(vars[depth - 1]).map(|level| level + 1) < level_of(var);
                cursors.push((var, Cursor { index: index.clone(), depth, slot: cursors.len(), steady }));
            }
        }

        let (mut levels, mut bound, mut witness_from) = (vec![], VarSet::EMPTY, usize::MAX);
        for &(kind, vars) in &moves {
            if self.bag.existential && self.bag.output.is_subset(bound) {
                witness_from = witness_from.min(levels.len());
            }
            let of = |var| cursors.iter().filter(move |(own, _)| *own == var).cloned();
            levels.push(self.level(kind, vars, bound, vars.iter().flat_map(of).collect()));
            bound |= vars;
        }
        let batch = self.bag.conditions.iter().filter_map(|condition| match condition {
            Condition::Batch(expr, args) => Some((*expr, &args[..])),
            Condition::Codes(_) => None,
        });
        let batch: Vec<_> = batch.collect();
        let batch_vars = self.bag.output | batch.iter().flat_map(|(_, args)| args.iter().copied()).collect();
        let scalars = self.bag.inputs.iter().filter_map(|f| if let Factor::Scalar(w) = f { Some(*w) } else { None });
        let mut levels = Levels {
            sums_last: !self.bag.existential && levels.last().is_some_and(|last| !batch_vars.contains(last.var)),
            levels,
            constant: scalars.fold(W::ONE, W::mul),
            witness_from: if batch.is_empty() { witness_from } else { usize::MAX },
            slots: cursors.len(),
            batch,
            batch_vars: batch_vars.iter().collect(),
            local: None,
        };
        if !self.bag.existential && levels.batch.is_empty() && batch_vars.is_subset(VarSet::of(self.pivot)) {
            let arrows = levels.arrows(|slot| level_of(cursors[slot].0)).filter(|_| matches!(moves[0].0, Move::Pivots));
            levels.local = arrows.and_then(|arrows| Neighbourhood::new(arrows, moves.len()));
        }
        Ok((
            indexes
                .into_iter()
                .map(|(index, vars)| StageTrie { trie: index.trie, starts_with_pivot: vars[0] == self.pivot })
                .collect(),
            levels,
        ))
    }

    fn relations(&self) -> impl Iterator<Item = &Rows<W>> {
        self.bag.inputs.iter().filter_map(|input| if let Factor::Rows(rows) = input { Some(rows) } else { None })
    }

    /// The order in which variables are bound: outwards from the pivot, along relations before earlier tables, and
    /// among equals the variable that the most relations constrain, then one of the output.
    fn moves(&self) -> Vec<(Move, VarSet)> {
        let own: Vec<VarSet> = self.relations().map(|rows| rows.relation.vars()).collect();
        let all: Vec<VarSet> = own.iter().copied().chain(self.bag.guards.iter().map(Relation::vars)).collect();
        let tables = || self.bag.streamed.iter().map(|&stage| (stage, self.messages[stage].vars));
        let first = match tables().find(|(_, vars)| vars.contains(self.pivot)) {
            Some((stage, vars)) => (Move::Table(stage), vars),
            None => (Move::Pivots, VarSet::of(self.pivot)),
        };
        let (mut moves, mut bound) = (vec![first], first.1);
        while bound != self.bag.vars {
            let links = |edges: &[VarSet], var| edges.iter().filter(|e| e.contains(var) && e.meets(bound)).count();
            let open = self.bag.vars - bound;
            let along_relation = open.iter().any(|var| links(&own, var) > 0);
            let table = tables().find(|(_, vars)| vars.meets(open)).filter(|_| !along_relation);
            let next = table.map(|(stage, vars)| (Move::Table(stage), vars - bound)).unwrap_or_else(|| {
                let listed = (open & all.iter().copied().collect()).iter().collect_vec();
                let merit = |&var: &VarId| (links(&all, var), self.bag.output.contains(var));
                let var = listed.into_iter().rev().max_by_key(merit).expect("some input has each variable of the bag");
                (Move::Lists(var), VarSet::of(var))
            });
            bound |= next.1;
            moves.push(next);
        }
        moves
    }

    /// The level that binds `vars` after `bound`. `cursors` are the trie levels of these variables.
    fn level(&self, kind: Move, vars: VarSet, bound: VarSet, cursors: Vec<(VarId, Cursor<W>)>) -> Level<'a, W> {
        let completes = |needed: VarSet| needed.is_subset(bound | vars) && needed.meets(vars);
        let proposer = match kind {
            Move::Pivots => Proposer::Pivots,
            Move::Table(stage) if self.messages[stage].vars.len() == 1 => Proposer::Codes(stage),
            Move::Table(stage) => Proposer::Tuples(stage, bound),
            Move::Lists(_) => {
                let inner = cursors.iter().any(|(_, cursor)| cursor.depth > 0);
                Proposer::Lists(cursors.iter().map(|(_, c)| c.clone()).filter(|c| !inner || c.depth > 0).collect())
            }
        };
        let (mut filters, mut entries) = (vec![], vec![]);
        for (var, cursor) in cursors {
            let intersected =
                matches!(&proposer, Proposer::Lists(lists) if lists.iter().any(|c| c.slot == cursor.slot));
            if !intersected || cursor.depth + 1 < cursor.index.trie.depth() || cursor.index.weights.is_some() {
                entries.push(Check::Descend(var, cursor));
            }
        }
        for input in self.bag.inputs.iter().filter(|input| completes(input.vars())) {
            match input {
                Factor::Unary { var, values: Unary::Set(set), .. } => {
                    filters.push(Check::Member(*var, Arc::clone(set)))
                }
                Factor::Unary { var, values: Unary::Weighted(w), .. } => {
                    entries.push(Check::Weigh(*var, Arc::clone(w)))
                }
                Factor::Scalar(_) | Factor::Rows(_) => {}
            }
        }
        for &stage in self.bag.streamed.iter().filter(|&&stage| completes(self.messages[stage].vars)) {
            match (&proposer, self.messages[stage].existential) {
                (Proposer::Tuples(own, _), _) | (Proposer::Codes(own), true) if *own == stage => {}
                (_, true) => filters.push(Check::Probe(stage)),
                (_, false) => entries.push(Check::Probe(stage)),
            }
        }
        for &condition in self.bag.conditions.iter().filter(|condition| completes(condition.vars())) {
            if let Condition::Codes(test) = condition {
                filters.push(Check::Test(test));
            }
        }
        if matches!(proposer, Proposer::Tuples(..)) {
            entries.splice(..0, filters.drain(..));
        }
        let var = if let Move::Lists(var) = kind { var } else { vars.first().unwrap_or(self.pivot) };
        Level { var, domain: self.domains[var.0], proposer, filters, entries }
    }
}
