//! Hops for hundreds of pivots at once. Each code holds one bit for each pivot that reaches it, so following an
//! edge is one vector OR, whatever the number of pivots that take it.

use std::time::Instant;

use multiversion::multiversion;

use super::hop::{Hop, Start};
use super::stage::{Kernel, Stage};
use crate::data::{Buffer, Context, Result};
use crate::eval::report::BagReport;

const WORDS: usize = 8;
/// The pivots that go together.
pub const LANES: usize = 64 * WORDS;

/// The cost of one vector OR, in edges followed for a single pivot.
const EDGE_COST: f64 = 2.0;
/// The cost of clearing, testing and transposing the bits of one code, likewise.
const CODE_COST: f64 = 30.0;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Bits([u64; WORDS]);

const NONE: Bits = Bits([0; WORDS]);

fn hop<'a, W>(stage: &'a Stage<W>) -> Option<&'a Hop> {
    if let Kernel::Hop(hop) = &stage.kernel { Some(hop) } else { None }
}

/// For each stage, whether it is a hop with nothing but hops before it.
pub fn chained<W>(stages: &[Stage<W>]) -> Vec<bool> {
    let mut chained = vec![];
    for stage in stages {
        chained.push(hop(stage).is_some_and(|hop| match hop.from {
            Start::Stored(_) => true,
            Start::Stage(earlier) => chained[earlier],
        }));
    }
    chained
}

/// What a stage costs for one block of pivots.
pub fn cost<W>(stage: &Stage<W>) -> f64 {
    let steps = |hop: &Hop| hop.edges.len() + hop.edges.adjacency().offsets.len();
    hop(stage).map_or(0.0, |hop| EDGE_COST * steps(hop) as f64 + CODE_COST * stage.domain as f64)
}

pub struct Lanes {
    /// The bits of each chained stage.
    stages: Vec<Option<Reached>>,
    /// The bits that a first hop starts from.
    seeds: Buffer<Bits>,
}

struct Reached {
    bits: Buffer<Bits>,
    /// For 64 of the pivots, a bit for each code. Empty if only the next hop reads this stage.
    by_pivot: Buffer<u64>,
    /// Which word of the bits `by_pivot` holds.
    transposed: Option<usize>,
}

impl Lanes {
    pub fn new<W>(cx: &Context, stages: &[Stage<W>]) -> Result<Self> {
        let hops = || stages.iter().filter_map(hop);
        let reached = chained(stages).into_iter().zip(stages).enumerate().map(|(position, (chained, stage))| {
            let internal = hops().any(|hop| matches!(hop.from, Start::Stage(earlier) if earlier == position));
            let codes = stage.domain.next_multiple_of(64);
            let by_pivot = || Buffer::filled(cx, if internal { 0 } else { codes }, 0);
            chained
                .then(|| {
                    Ok(Reached { bits: Buffer::filled(cx, codes, NONE)?, by_pivot: by_pivot()?, transposed: None })
                })
                .transpose()
        });
        let starts = hops().filter(|hop| matches!(hop.from, Start::Stored(_)));
        let seeds = Buffer::filled(cx, starts.map(|hop| hop.edges.adjacency().offsets.len()).max().unwrap_or(0), NONE)?;
        Ok(Self { stages: reached.collect::<Result<_>>()?, seeds })
    }

    pub fn is_computed(&self, stage: usize) -> bool {
        self.stages[stage].is_some()
    }

    /// Whether the stage is computed here, and read only here.
    pub fn is_internal(&self, stage: usize) -> bool {
        self.stages[stage].as_ref().is_some_and(|reached| reached.by_pivot.is_empty())
    }

    pub fn bytes(&self, stage: usize) -> usize {
        self.stages[stage].as_ref().map_or(0, |reached| reached.bits.bytes() + reached.by_pivot.bytes())
    }

    /// Takes at most [`LANES`] pivots through all chained hops.
    pub fn propagate<W>(
        &mut self,
        cx: &Context,
        stages: &[Stage<W>],
        pivots: &[u32],
        reports: &mut [BagReport],
    ) -> Result<()> {
        for (position, stage) in stages.iter().enumerate() {
            let (earlier, [Some(to), ..]) = self.stages.split_at_mut(position) else { continue };
            let Some(hop) = hop(stage) else { continue };
            let start = Instant::now();
            let from = match &hop.from {
                Start::Stage(stage) => earlier[*stage].as_ref().map_or(&[][..], |reached| &reached.bits),
                Start::Stored(trie) => {
                    self.seeds.fill(NONE);
                    for (lane, &pivot) in pivots.iter().enumerate() {
                        for &middle in trie.adjacency().neighbours(pivot) {
                            self.seeds[middle as usize].0[lane / 64] |= 1 << (lane % 64);
                        }
                    }
                    &self.seeds
                }
            };
            to.bits.fill(NONE);
            to.transposed = None;
            for middles in hop.edges.values[0].chunks(1024) {
                cx.check()?;
                spread(hop, middles, from, &mut to.bits);
            }
            if to.by_pivot.is_empty() {
                reports[position].rows += count(&to.bits);
            }
            reports[position].time += start.elapsed();
        }
        Ok(())
    }

    /// A bit for each code that the pivot in `lane` reaches.
    pub fn reached(&mut self, stage: usize, lane: usize) -> &[u64] {
        let Some(Reached { bits, by_pivot, transposed }) = &mut self.stages[stage] else { return &[] };
        let words = bits.len() / 64;
        if transposed.replace(lane / 64) != Some(lane / 64) {
            transpose(bits, lane / 64, by_pivot);
        }
        &by_pivot[lane % 64 * words..][..words]
    }
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn spread(hop: &Hop, middles: &[u32], from: &[Bits], to: &mut [Bits]) {
    let edges = hop.edges.adjacency();
    for &middle in middles {
        let Bits(pivots) = from[middle as usize];
        if pivots.iter().fold(0, |any, word| any | word) != 0 && hop.admits(middle) {
            for &end in edges.neighbours(middle) {
                let Bits(reached) = &mut to[end as usize];
                *reached = std::array::from_fn(|word| reached[word] | pivots[word]);
            }
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512vpopcntdq", "x86_64+avx2+popcnt"))]
fn count(bits: &[Bits]) -> u64 {
    bits.iter().flat_map(|bits| bits.0).map(|word| u64::from(word.count_ones())).sum()
}

/// Turns one word of each code's bits, which has a bit for each of 64 pivots, into a row of bits for each pivot.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn transpose(bits: &[Bits], word: usize, by_pivot: &mut [u64]) {
    let words = bits.len() / 64;
    for (position, codes) in bits.chunks_exact(64).enumerate() {
        let mut square: [u64; 64] = std::array::from_fn(|code| codes[code].0[word]);
        // Swaps the two off-diagonal quarters of the square, then those of each quarter, and so on.
        let mut mask = u64::MAX;
        for half in [32, 16, 8, 4, 2, 1] {
            mask ^= mask << half;
            for rows in square.chunks_exact_mut(2 * half) {
                let (upper, lower) = rows.split_at_mut(half);
                for (upper, lower) in upper.iter_mut().zip(lower) {
                    let swapped = (*upper >> half ^ *lower) & mask;
                    *upper ^= swapped << half;
                    *lower ^= swapped;
                }
            }
        }
        square.into_iter().enumerate().for_each(|(pivot, row)| by_pivot[pivot * words + position] = row);
    }
}
