//! The commonest stage: `∃m. reached(source, m) ∧ edge(m, y)`, which moves a set of witnesses along one relation.

use std::sync::Arc;

use super::stage::{Bag, Message, Tries};
use super::table::{Dense, Table};
use crate::engine::factor::{Factor, Unary};
use crate::engine::trie::Trie;
use crate::engine::{BitSet, Context, Result, Weight};
use crate::query::{VarId, VarSet};

/// Where the values of `m` come from.
pub enum Origin {
    /// A relation over the source and `m`.
    Relation(Arc<Trie>),
    Stage(usize),
}

pub struct Hop {
    pub origin: Origin,
    /// Sets that `m` must be in.
    filters: Vec<Arc<BitSet>>,
    pub edges: Arc<Trie>,
}

impl Hop {
    pub fn recognize<W: Weight>(
        cx: &Context,
        bag: &Bag<W>,
        source: VarId,
        messages: &[Message],
    ) -> Result<Option<Self>> {
        let (Some(middle), Some(end)) = ((bag.vars - bag.output).first(), bag.output.without(source).first()) else {
            return Ok(None);
        };
        let plain = bag.existential && bag.conditions.is_empty() && bag.guards.is_empty();
        if !plain || bag.vars.len() != 3 || bag.output != VarSet::of(source).with(end) {
            return Ok(None);
        }
        let (mut starts, mut edges, mut filters) = (vec![], vec![], vec![]);
        for input in &bag.inputs {
            match input {
                Factor::Rows(rows) if input.vars() == VarSet::of(source).with(middle) => starts.push(&rows.relation),
                Factor::Rows(rows) if input.vars() == VarSet::of(middle).with(end) => edges.push(&rows.relation),
                Factor::Unary { var, values: Unary::Set(set), .. } if *var == middle => filters.push(Arc::clone(set)),
                _ => return Ok(None),
            }
        }
        let &[edges] = &edges[..] else { return Ok(None) };
        let mut wanted = vec![(edges, [middle, end])];
        let stage = match (&starts[..], &bag.streamed[..]) {
            (&[start], []) => {
                wanted.push((start, [source, middle]));
                None
            }
            ([], &[stage]) if messages[stage].0 == VarSet::of(middle) => Some(stage),
            _ => return Ok(None),
        };
        let tries = cx.map(edges.len as f64, wanted, |(relation, order)| relation.trie(cx, &order))?;
        let origin = stage.map_or_else(|| Origin::Relation(Arc::clone(&tries[1])), Origin::Stage);
        Ok(Some(Self { origin, filters, edges: Arc::clone(&tries[0]) }))
    }

    pub(super) fn tries(&self) -> Tries {
        let start = if let Origin::Relation(trie) = &self.origin { Some((Arc::clone(trie), true)) } else { None };
        start.into_iter().chain([(Arc::clone(&self.edges), false)]).collect()
    }

    #[inline]
    pub fn admits(&self, middle: u32) -> bool {
        self.filters.iter().all(|filter| filter.contains(middle))
    }

    /// Adds what `source` reaches to `target`, and returns the number of edges followed.
    pub fn push<W: Weight>(&self, source: u32, earlier: &[Table<W>], target: &mut Dense<W>) -> Result<usize> {
        let middles = match &self.origin {
            Origin::Relation(trie) => trie.neighbours(source),
            Origin::Stage(stage) => earlier[*stage].dense().codes(),
        };
        let (edges, mut work) = (self.edges.adjacency(), middles.len());
        self.edges.warm(middles);
        for &middle in middles.iter().filter(|&&middle| self.admits(middle)) {
            let ends = neighbours(edges, middle);
            target.add_all(ends, W::ONE)?;
            work += ends.len();
        }
        Ok(work)
    }
}

#[inline]
pub fn neighbours<'a>((offsets, values): (&[u32], &'a [u32]), code: u32) -> &'a [u32] {
    &values[offsets[code as usize] as usize..offsets[code as usize + 1] as usize]
}
