//! Arranges the workers of each task as a grid over its free variables, so that each needs only a part of the large inputs
//! (the HyperCube shuffle of Afrati and Ullman, *Optimizing Joins in a Map-Reduce Environment*).
//!
//! ```sql
//! SELECT COUNT(DISTINCT a.x, b.y) FROM a JOIN b ON a.k = b.k
//! ```
//!
//! With three shares of `x` and three of `y`, each of nine workers gets a third of `a` and a third of `b`. Sound because
//! answers that differ in a free variable are different answers. Sizes and skew decide only how even the parts are.

use itertools::Itertools;
use sharpcq_core::query::ColumnId;

use crate::exec::{Job, Layout, Part, Pass, Share, candidates, first_passes, on_pivot};
use crate::plan::Grid;

/// A grid may leave workers idle if the others make a better one: at most one in this many, and at most so many.
const IDLE: (usize, usize) = (4, 8);
/// The pivot divides the work best, so another grid must cost less than this share of that one.
const MARGIN: f64 = 0.95;

/// What is known of a source.
pub struct Input {
    /// Whether it is dealt out. Otherwise it is broadcast, which is taken to be free.
    pub is_large: bool,
    /// For each column, the share of the rows that its commonest value has. Empty if unknown.
    pub heaviest: Vec<f64>,
}

/// For each worker, the rows that it needs of a source: those that are in all shares of one of the lists.
pub type Needs = Vec<Vec<Vec<(ColumnId, Share)>>>;

/// A grid for each task.
pub fn arrange(job: &Job, inputs: &[Input], workers: usize) -> Vec<Grid> {
    let mut planner = Planner { job, inputs, received: vec![] };
    let arrange = |task| {
        let mut best = on_pivot(job, task, workers);
        if inputs.iter().any(|input| input.is_large) {
            let sizes = (workers - workers / IDLE.0..=workers).rev().take(IDLE.1 + 1);
            let others = sizes.map(|cells| planner.greedy(task, cells as u64));
            let others = others.map(|grid| (planner.cost(task, &grid), grid));
            let first = (MARGIN * planner.cost(task, &best), best);
            best = others.fold(first, |best, next| if next.0 < best.0 { next } else { best }).1;
            planner.received.extend(planner.new_parts(task, &best));
        }
        best
    };
    (0..job.spec.plan.tasks.len()).map(arrange).collect()
}

/// What the workers need of each source, by the grids of `job`.
pub fn needs(job: &Job, workers: usize) -> Vec<Needs> {
    let of_worker = |worker| {
        let passes = first_passes(job, (worker, workers));
        passes.iter().flat_map(|pass| Layout::new(&job.spec, pass, &job.spec.rows).parts).collect_vec()
    };
    let parts = (0..workers).map(of_worker).collect_vec();
    let of_source = |source| {
        let lists = |own: &[Part]| {
            own.iter().filter(|own| own.source.0 == source).map(|own| own.shares.clone()).unique().collect()
        };
        parts.iter().map(|own| lists(own)).collect()
    };
    (0..job.spec.rows.len()).map(of_source).collect()
}

struct Planner<'a> {
    job: &'a Job,
    inputs: &'a [Input],
    /// The parts that a worker gets for the earlier tasks.
    received: Vec<Part>,
}

impl Planner<'_> {
    /// Gives each prime factor of `cells`, the greatest first, to the variable where it saves the most.
    fn greedy(&self, task: usize, cells: u64) -> Grid {
        let cuts = candidates(self.job, &Pass { tasks: vec![task], shares: vec![] }, task, &self.job.spec.rows);
        prime_factors(cells).into_iter().rev().fold(Grid::default(), |grid, ways| {
            let finer = cuts.iter().map(|&(cut, _)| grid.split(cut, ways)).map(|own| (self.cost(task, &own), own));
            finer.min_by(|a, b| a.0.total_cmp(&b.0)).map(|own| own.1).unwrap_or(grid)
        })
    }

    /// The rows of large inputs that the busiest worker receives for all tasks so far, and those that it holds for this one.
    fn cost(&self, task: usize, grid: &Grid) -> f64 {
        let (held, new) = (self.parts(task, grid), self.new_parts(task, grid));
        let large = self.inputs.iter().zip(&self.job.spec.rows).enumerate().filter(|(_, (input, _))| input.is_large);
        let costs = large.map(|(source, (input, rows))| {
            let share = |part: &Part| if part.source.0 == source { input.share(part) } else { 0.0 };
            let spared: f64 = self.received.iter().chain(&new).map(|part| 1.0 - share(part)).product();
            rows.unwrap_or(1).max(1) as f64 * (1.0 - spared + held.iter().map(share).sum::<f64>())
        });
        costs.sum()
    }

    fn parts(&self, task: usize, grid: &Grid) -> Vec<Part> {
        let pass = Pass { tasks: vec![task], shares: Pass::shares_of(grid, 0).unwrap_or_default() };
        Layout::new(&self.job.spec, &pass, &self.job.spec.rows).parts
    }

    fn new_parts(&self, task: usize, grid: &Grid) -> Vec<Part> {
        self.parts(task, grid).into_iter().filter(|part| !self.received.contains(part)).collect_vec()
    }
}

impl Input {
    /// The share of the rows in the fullest of the parts like this one. A value is never divided.
    fn share(&self, part: &Part) -> f64 {
        let of_column = |(column, share): &(ColumnId, Share)| {
            let heaviest = self.heaviest.get(column.0).copied().unwrap_or(0.0);
            heaviest + (1.0 - heaviest) / share.modulus as f64
        };
        part.shares.iter().map(of_column).product()
    }
}

/// In ascending order.
fn prime_factors(mut number: u64) -> Vec<u64> {
    let mut factors = vec![];
    while let Some(factor) = (2..=number).find(|&factor| number.is_multiple_of(factor)) {
        factors.push(factor);
        number /= factor;
    }
    factors
}
