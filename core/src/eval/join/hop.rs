//! The commonest stage: `∃m. reached(pivot, m) ∧ edge(m, y)`, which moves a set of witnesses along one relation.

use std::sync::Arc;

use super::table::{Dense, Message, MessageTable};
use crate::data::{BitSet, Context, Factor, Result, Trie, Unary, Weight};
use crate::eval::inputs::BagInputs;
use crate::query::{VarId, VarSet};

/// A trie that a stage reads.
pub struct StageTrie {
    pub trie: Arc<Trie>,
    pub starts_with_pivot: bool,
}

/// Where the values of `m` come from.
pub enum Start {
    /// A relation over the pivot and `m`.
    Stored(Arc<Trie>),
    Stage(usize),
}

pub struct Hop {
    pub from: Start,
    /// Sets that `m` must be in.
    filters: Vec<Arc<BitSet>>,
    pub edges: Arc<Trie>,
}

impl Hop {
    pub fn recognize<W: Weight>(
        cx: &Context,
        bag: &BagInputs<W>,
        pivot: VarId,
        messages: &[Message],
    ) -> Result<Option<Self>> {
        let (Some(middle), Some(end)) = ((bag.vars - bag.output).first(), bag.output.without(pivot).first()) else {
            return Ok(None);
        };
        let plain = bag.existential && bag.conditions.is_empty() && bag.guards.is_empty();
        if !plain || bag.vars.len() != 3 || bag.output != VarSet::of(pivot).with(end) {
            return Ok(None);
        }
        let (mut starts, mut edges, mut filters) = (vec![], vec![], vec![]);
        for input in &bag.inputs {
            match input {
                Factor::Rows(rows) if input.vars() == VarSet::of(pivot).with(middle) => starts.push(&rows.relation),
                Factor::Rows(rows) if input.vars() == VarSet::of(middle).with(end) => edges.push(&rows.relation),
                Factor::Unary { var, values: Unary::Set(set), .. } if *var == middle => filters.push(Arc::clone(set)),
                _ => return Ok(None),
            }
        }
        let &[edges] = &edges[..] else { return Ok(None) };
        let mut wanted = vec![(edges, [middle, end])];
        let stage = match (&starts[..], &bag.streamed[..]) {
            (&[start], []) => {
                wanted.push((start, [pivot, middle]));
                None
            }
            ([], &[stage]) if messages[stage].vars == VarSet::of(middle) => Some(stage),
            _ => return Ok(None),
        };
        let tries = cx.map(edges.len as f64, wanted, |(relation, order)| relation.trie(cx, &order))?;
        let from = stage.map_or_else(|| Start::Stored(Arc::clone(&tries[1])), Start::Stage);
        Ok(Some(Self { from, filters, edges: Arc::clone(&tries[0]) }))
    }

    pub fn tries(&self) -> Vec<StageTrie> {
        let start = if let Start::Stored(trie) = &self.from {
            Some(StageTrie { trie: Arc::clone(trie), starts_with_pivot: true })
        } else {
            None
        };
        start.into_iter().chain([StageTrie { trie: Arc::clone(&self.edges), starts_with_pivot: false }]).collect()
    }

    #[inline]
    pub fn admits(&self, middle: u32) -> bool {
        self.filters.iter().all(|filter| filter.contains(middle))
    }

    /// Adds what `pivot` reaches to `target`, and returns the number of edges followed.
    pub fn push<W: Weight>(&self, pivot: u32, earlier: &[MessageTable<W>], target: &mut Dense<W>) -> Result<usize> {
        let middles = match &self.from {
            Start::Stored(trie) => trie.adjacency().neighbours(pivot),
            Start::Stage(stage) => earlier[*stage].dense().codes(),
        };
        let (edges, mut work) = (self.edges.adjacency(), middles.len());
        self.edges.warm(middles);
        for &middle in middles.iter().filter(|&&middle| self.admits(middle)) {
            let ends = edges.neighbours(middle);
            target.add_all(ends, W::ONE)?;
            work += ends.len();
        }
        Ok(work)
    }
}
