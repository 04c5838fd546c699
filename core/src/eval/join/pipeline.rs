//! Takes the values of the pivot through the stages, on several threads.

use std::sync::Arc;
use std::time::Instant;

use super::hop::Hop;
use super::lanes::{self, LANES, Lanes};
use super::local::LocalBits;
use super::sorted::Marks;
use super::stage::{Hops, Kernel, Stage};
use super::table::{Message, MessageTable};
use super::walk::{Scratch, Target, Walk};
use crate::data::{Chunk, Queue, Result, Sink, Trie, Weight};
use crate::eval::inputs::BagInputs;
use crate::eval::problem::Environment;
use crate::eval::report::BagReport;
use crate::query::{Condition, MAX_VARIABLES, VarId, VarSet};

/// One block of pivots in this many is timed, to tell the stages' shares of the time.
const TIMED_BLOCKS: usize = 8;
/// The most pivots in a block, unless they are propagated together.
const BLOCK: usize = 128;
/// The pivots on which the density of the hops is measured.
const SAMPLE: usize = 24;

/// How the rows of the last stage reach the sink.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// With duplicates merged, at least within each thread.
    Merged,
    /// As they are found.
    Direct,
    /// As they are found, but with those of one pivot adjacent and in the same chunk.
    ByPivot,
}

pub struct Pipeline<'a, W> {
    env: &'a Environment<'a>,
    pivot: VarId,
    /// The first level of this trie holds every value of the pivot that can have answers.
    pivots: Arc<Trie>,
    /// Whether a whole block of pivots goes through each stage at once, to make batches for the host's predicates.
    blockwise: bool,
    stages: Vec<Stage<'a, W>>,
    output: Vec<VarId>,
    delivery: Delivery,
}

impl<'a, W: Weight> Pipeline<'a, W> {
    /// `bags` has each bag after those it reads. Chunks will have the columns `output`: those of the last message.
    pub fn new(
        env: &'a Environment<'a>,
        pivot: VarId,
        bags: Vec<BagInputs<'a, W>>,
        output: Vec<VarId>,
        delivery: Delivery,
    ) -> Result<Self> {
        let blockwise = bags.iter().flat_map(|bag| &bag.conditions).any(|c| matches!(c, Condition::Batch(..)));
        let fixed = if blockwise { VarSet::EMPTY } else { VarSet::of(pivot) };
        let mut domains = vec![0; MAX_VARIABLES];
        bags.iter().for_each(|bag| bag.note_domains(&mut domains));
        let messages: Vec<_> =
            bags.iter().map(|bag| Message { vars: bag.output - fixed, existential: bag.existential }).collect();
        let work = bags.iter().map(BagInputs::stored_rows).sum::<usize>() as f64;
        let last = bags.len() - 1;
        let stages = env.cx.map(work, bags.into_iter().enumerate().collect(), |(position, bag)| {
            let may_hop = !blockwise && (position < last || delivery == Delivery::Merged);
            Stage::new(
                env.cx,
                bag,
                pivot,
                &messages[..=position],
                &domains,
                if may_hop { Hops::Allowed } else { Hops::Barred },
            )
        })?;
        let pivots = stages.iter().filter_map(|stage| stage.pivots.clone()).min_by_key(|trie| trie.values[0].len());
        let pivots = pivots.expect("the first stage reads the pivot from a stored relation");
        Ok(Self { env, pivot, pivots, blockwise, stages, output, delivery })
    }

    /// Evaluates the pipeline. Each thread feeds a sink of its own, and the sinks are returned.
    pub fn run<S: Sink<W> + Send>(
        &self,
        estimated_work: f64,
        progress: &(dyn Fn(f64) + Sync),
        new_sink: impl Fn() -> S + Sync,
    ) -> Result<(Vec<S>, Vec<BagReport>)> {
        let (cx, pivots) = (self.env.cx, &self.pivots.values[0][..]);
        let indexed: usize = self.stages.iter().map(|stage| stage.indexed_rows).sum();
        let threads = cx.threads_for(estimated_work.max(4.0 * indexed as f64));
        let dense = self.is_dense(pivots)?;
        let _span = tracing::debug_span!("join", stages = self.stages.len(), pivots = pivots.len(), dense).entered();
        let by_hub = self.hubs().filter(|_| !dense).map(|hubs| hubs.order(cx, pivots)).transpose();
        // Without the memory for it, pivots stay in their order.
        let pivots = by_hub.as_ref().ok().and_then(Option::as_deref).unwrap_or(pivots);
        let block = match self.delivery {
            Delivery::ByPivot if self.blockwise => 1,
            _ if dense => pivots.len().div_ceil(threads).min(LANES),
            _ => (pivots.len() / (32 * threads)).clamp(1, BLOCK),
        };
        let outcomes = cx.share(threads, Queue::new(pivots.len(), block), |queue| {
            let mut worker = Worker::new(self, new_sink())?;
            // Without the memory for it, propagating in bulk is given up rather than the query.
            let mut lanes = if dense { Lanes::new(cx, &self.stages).ok() } else { None };
            while let Some(part) = queue.next() {
                worker.timed = dense || (part.start / block).is_multiple_of(TIMED_BLOCKS);
                if worker.timed {
                    progress(part.start as f64 / pivots.len() as f64);
                }
                worker.block(&pivots[part], lanes.as_mut())?;
            }
            worker.finish(lanes.as_ref())
        })?;
        let mut reports: Vec<_> =
            self.stages.iter().map(|stage| BagReport { bytes: stage.index_bytes, ..Default::default() }).collect();
        let (sinks, parts): (Vec<_>, Vec<_>) = outcomes.into_iter().unzip();
        parts.iter().flat_map(|part| part.iter().enumerate()).for_each(|(stage, part)| reports[stage].add(part));
        Ok((sinks, reports))
    }

    /// The first hop, if it is from a stored relation and has hubs.
    fn hubs(&self) -> Option<&Hop> {
        self.stages.iter().find_map(|stage| match &stage.kernel {
            Kernel::Hop(hop) if hop.starts_at_hubs() => Some(hop),
            _ => None,
        })
    }

    /// Whether the size of a stage's table is all that is read of it.
    fn is_only_counted(&self, position: usize) -> bool {
        let counts = |stage: &Stage<W>| matches!(&stage.kernel, Kernel::Levels(own) if own.counted() == Some(position));
        self.stages.iter().any(counts)
    }

    /// Whether pivots reach so much that pushing a block of them at once, one bit each, is less work.
    fn is_dense(&self, pivots: &[u32]) -> Result<bool> {
        let chained = lanes::chained(&self.stages);
        let hops = || self.stages.iter().enumerate().filter(|(position, _)| chained[*position]);
        if hops().next().is_none() || pivots.len() <= SAMPLE {
            return Ok(false);
        }
        let mut worker = Worker::new(self, |_: &Chunk<W>| Ok(()))?;
        let sample = pivots.iter().step_by(pivots.len().div_ceil(SAMPLE));
        for pivot in sample.clone() {
            hops().try_for_each(|(position, _)| worker.stage(position, std::slice::from_ref(pivot)))?;
            worker.tables.iter_mut().for_each(MessageTable::clear);
        }
        let one_by_one = worker.scratch.work as f64 / sample.len() as f64 * pivots.len().min(LANES) as f64;
        Ok(one_by_one > hops().map(|(_, stage)| lanes::cost(stage)).sum())
    }
}

struct Worker<'a, W, S> {
    pipeline: &'a Pipeline<'a, W>,
    tables: Vec<MessageTable<W>>,
    scratch: Scratch<W>,
    /// For each stage, one for each of its trie levels.
    marks: Vec<Vec<Marks>>,
    /// One for each stage.
    bits: Vec<LocalBits>,
    chunk: Chunk<W>,
    sink: S,
    reports: Vec<BagReport>,
    timed: bool,
}

impl<'a, W: Weight, S: Sink<W>> Worker<'a, W, S> {
    fn new(pipeline: &'a Pipeline<'a, W>, sink: S) -> Result<Self> {
        let (cx, stages) = (pipeline.env.cx, &pipeline.stages);
        let kept = stages.len() - usize::from(pipeline.delivery != Delivery::Merged);
        let tables =
            stages[..kept].iter().map(|stage| MessageTable::new(cx, &stage.key, stage.domain, stage.existential));
        Ok(Self {
            pipeline,
            tables: tables.collect::<Result<_>>()?,
            scratch: Scratch::new(cx, stages),
            marks: stages.iter().map(|_| vec![]).collect(),
            bits: stages.iter().map(|_| LocalBits::default()).collect(),
            chunk: Chunk::new(cx, pipeline.output.len()),
            sink,
            reports: vec![BagReport::default(); stages.len()],
            timed: false,
        })
    }

    fn block(&mut self, pivots: &[u32], mut lanes: Option<&mut Lanes>) -> Result<()> {
        let pipeline = self.pipeline;
        pipeline.env.cx.check()?;
        if pipeline.blockwise {
            return self.unit(pivots, None);
        }
        if let Some(lanes) = &mut lanes {
            lanes.propagate(pipeline.env.cx, &pipeline.stages, pivots, &mut self.reports)?;
        }
        let large = match &pipeline.stages[0].kernel {
            Kernel::Hop(hop) if lanes.is_none() && hop.outgrows_cache() => Some(hop),
            _ => None,
        };
        for (lane, pivot) in pivots.iter().enumerate() {
            large.into_iter().for_each(|hop| hop.look_ahead(&pivots[lane..]));
            self.unit(std::slice::from_ref(pivot), lanes.as_deref_mut().map(|lanes| (lanes, lane)))?;
        }
        Ok(())
    }

    /// Takes one pivot, or a whole block, through all stages.
    fn unit(&mut self, pivots: &[u32], mut lane: Option<(&mut Lanes, usize)>) -> Result<()> {
        let pipeline = self.pipeline;
        let last = pipeline.stages.len() - 1;
        let mut clock = self.timed.then(Instant::now);
        for position in 0..=last {
            match &mut lane {
                Some((lanes, _)) if lanes.is_internal(position) => continue,
                Some((lanes, lane)) if lanes.is_computed(position) => {
                    let (table, reached) = (self.tables[position].dense_mut(), lanes.reached(position, *lane));
                    if pipeline.is_only_counted(position) { table.load_size(reached) } else { table.load(reached)? }
                }
                _ => self.stage(position, pivots)?,
            }
            if let Some(since) = &mut clock {
                let now = Instant::now();
                self.reports[position].time += now - std::mem::replace(since, now);
            }
            if position < last {
                self.reports[position].rows += self.tables[position].len() as u64;
                if self.tables[position].len() == 0 {
                    break;
                }
            }
        }
        self.tables[..last].iter_mut().for_each(MessageTable::clear);
        if pipeline.output.contains(&pipeline.pivot) {
            self.deliver(pivots[0])?;
        }
        if self.chunk.is_full() { self.flush() } else { Ok(()) }
    }

    fn stage(&mut self, position: usize, pivots: &[u32]) -> Result<()> {
        let pipeline = self.pipeline;
        let stage = &pipeline.stages[position];
        let (earlier, rest) = self.tables.split_at_mut(position);
        match &stage.kernel {
            Kernel::Hop(hop) => {
                let work = hop.push(pivots[0], earlier, rest[0].dense_mut())?;
                self.scratch.spend(pipeline.env.cx, work)
            }
            Kernel::Levels(levels) => {
                let (chunk, sink, report) = (&mut self.chunk, &mut self.sink, &mut self.reports[position]);
                let mut flush = |chunk: &mut Chunk<W>| {
                    report.rows += chunk.len() as u64;
                    chunk.flush(&mut *sink)
                };
                let target = match rest.first_mut() {
                    Some(table) => Target::Table(table),
                    None => Target::Chunk {
                        chunk,
                        order: &pipeline.output,
                        flush: (pipeline.delivery == Delivery::Direct).then_some(&mut flush),
                    },
                };
                let (scratch, marks, bits) = (&mut self.scratch, &mut self.marks[position], &mut self.bits[position]);
                marks.resize_with(levels.slots, Marks::default);
                Walk { env: pipeline.env, stage, levels, pivots, earlier, target, scratch, marks, bits }.run()
            }
        }
    }

    /// Moves the last stage's table, if it has one, to the chunk.
    fn deliver(&mut self, pivot: u32) -> Result<()> {
        match self.tables.get_mut(self.pipeline.stages.len() - 1) {
            Some(table) => table.drain(&self.pipeline.output, pivot, &mut self.chunk),
            None => Ok(()),
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.reports[self.pipeline.stages.len() - 1].rows += self.chunk.len() as u64;
        self.chunk.flush(&mut self.sink)
    }

    fn finish(mut self, lanes: Option<&Lanes>) -> Result<(S, Vec<BagReport>)> {
        self.deliver(0)?;
        self.flush()?;
        for (position, (report, table)) in self.reports.iter_mut().zip(&self.tables).enumerate() {
            report.bytes += table.bytes() + lanes.map_or(0, |lanes| lanes.bytes(position));
        }
        Ok((self.sink, self.reports))
    }
}
