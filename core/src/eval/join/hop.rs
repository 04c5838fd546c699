//! The commonest stage: `∃m. reached(pivot, m) ∧ edge(m, y)`, which moves a set of witnesses along one relation.
//!
//! In a graph with hubs, most of what a pivot reaches comes from one value of `m`. Pivots with the same largest hub follow
//! each other, find its neighbours in the table already, and add only the rest.

use std::sync::Arc;

use super::table::{Dense, Message, MessageTable};
use crate::data::{BitSet, Buffer, Context, Factor, Result, STRIDE, Trie, Unary, Weight, prefetch, sort};
use crate::eval::inputs::BagInputs;
use crate::query::{VarId, VarSet};

/// A value of `m` with this many neighbours is a hub.
const HUB: usize = 64;

/// A trie that a stage reads.
pub struct StageTrie {
    pub trie: Arc<Trie>,
    pub starts_with_pivot: bool,
}

/// The edges that stay in cache, and the middles of one pivot whose edges are prefetched where there are more.
const CACHED_EDGES: usize = 1 << 22;
const AHEAD: usize = 32;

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
    /// `None` if there are none.
    hubs: Option<BitSet>,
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
        let mut hop = Self { from, filters, edges: Arc::clone(&tries[0]), hubs: None };
        let (edges, mut hubs) = (hop.edges.adjacency(), BitSet::new(cx, tries[0].adjacency().offsets.len())?);
        let is_hub = |&&middle: &&u32| edges.neighbours(middle).len() >= HUB && hop.admits(middle);
        let count = hop.edges.values[0].iter().filter(is_hub).filter(|&&hub| hubs.insert(hub)).count();
        hop.hubs = (count > 0).then_some(hubs);
        Ok(Some(hop))
    }

    pub fn starts_at_hubs(&self) -> bool {
        self.hubs.is_some() && matches!(self.from, Start::Stored(_))
    }

    /// `pivots` without a hub, and then the others by their largest.
    pub fn order(&self, cx: &Context, pivots: &[u32]) -> Result<Buffer<u32>> {
        let Start::Stored(trie) = &self.from else { return Buffer::collect(cx, pivots.iter().copied()) };
        const NONE: u32 = u32::MAX;
        let parts = cx.map(trie.len() as f64 / 4.0, pivots.chunks(STRIDE).collect(), |pivots| {
            cx.check()?;
            Buffer::collect(
                cx,
                pivots.iter().map(|&pivot| self.largest_hub(trie.adjacency().neighbours(pivot)).unwrap_or(NONE)),
            )
        })?;
        let hubs = parts.iter().flat_map(|part| part.iter().copied());
        let mut order = Buffer::with_capacity(cx, pivots.len())?;
        let mut rest = Buffer::with_capacity(cx, hubs.clone().filter(|&hub| hub != NONE).count())?;
        for (&pivot, hub) in pivots.iter().zip(hubs) {
            match hub {
                NONE => order.push(pivot)?,
                hub => rest.push(u64::from(hub) << 32 | u64::from(pivot))?,
            }
        }
        sort(cx, &mut rest, &u64::cmp)?;
        order.extend(rest.iter().map(|&both| both as u32))?;
        Ok(order)
    }

    #[inline]
    fn largest_hub(&self, middles: &[u32]) -> Option<u32> {
        let (hubs, edges) = (self.hubs.as_ref()?, self.edges.adjacency());
        middles.iter().copied().filter(|&own| hubs.contains(own)).max_by_key(|&hub| edges.neighbours(hub).len())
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

    /// Prefetches for the pivots that are `coming`, each a step further than the one after it: where its list is, that
    /// list, where the lists of its middles are, and those.
    #[inline]
    pub fn look_ahead(&self, coming: &[u32]) {
        let (Start::Stored(start), &[_, near, next, _, far, _, last, ..]) = (&self.from, coming) else { return };
        let (start, edges) = (start.adjacency(), self.edges.adjacency());
        prefetch(start.offsets, last as usize);
        start.prefetch(far);
        start.neighbours(next).iter().take(AHEAD).for_each(|&middle| prefetch(edges.offsets, middle as usize));
        start.neighbours(near).iter().take(AHEAD).for_each(|&middle| edges.prefetch(middle));
    }

    pub fn outgrows_cache(&self) -> bool {
        self.edges.len() > CACHED_EDGES
    }

    /// Adds what `pivot` reaches to `target`, and returns the number of edges followed.
    pub fn push<W: Weight>(&self, pivot: u32, earlier: &[MessageTable<W>], target: &mut Dense<W>) -> Result<usize> {
        let middles = match &self.from {
            Start::Stored(trie) => trie.adjacency().neighbours(pivot),
            Start::Stage(stage) => earlier[*stage].dense().codes(),
        };
        let (edges, mut work) = (self.edges.adjacency(), middles.len());
        self.edges.warm(middles);
        let hub = self.largest_hub(middles);
        work += target.start_from(hub.map(|hub| (hub, edges.neighbours(hub))))?;
        for &middle in middles.iter().filter(|&&middle| self.admits(middle) && Some(middle) != hub) {
            let ends = edges.neighbours(middle);
            target.add_all(ends, W::ONE)?;
            work += ends.len();
        }
        Ok(work)
    }
}
