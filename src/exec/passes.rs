//! How the work of a job is divided: among workers, and into passes that fit in memory.

use std::collections::BTreeMap;

use itertools::Itertools;
use sharpcq_core::query::{ColumnId, SourceId, VarSet};

use super::job::Job;
use super::load::{Layout, Loaded, Pass, splittable};
use crate::plan::{Cut, Grid};

/// The shares into which a pass that does not fit is split.
const WAYS: u64 = 4;
/// The most passes for one task. An input that is not divided is read by each, so large inputs get the lower number.
const MAX_PASSES: (u64, u64) = (64, 1024);
/// The rows that the passes beyond the lower number may read between them.
const MAX_REREAD: u64 = 1 << 28;

/// A pass takes at least this many times the bytes of its rows, since they are there while their codes are made.
const FOOTPRINT: f64 = 1.5;

/// The part of all work that falls to `worker`. Every worker must come to the same split, so it uses no loaded data.
pub fn first(job: &Job, (worker, workers): (usize, usize)) -> Vec<Pass> {
    let (spec, mut passes) = (&job.spec, Vec::<Pass>::new());
    if workers == 1 {
        return vec![Pass::whole(&spec.plan)];
    }
    for task in 0..spec.plan.tasks.len() {
        let grid = spec.grids.get(task).cloned().unwrap_or_else(|| on_pivot(job, task, workers));
        // Tasks that are not divided take the workers in turn.
        let cell = if grid.axes.is_empty() { (worker + task) % workers } else { worker };
        let Some(shares) = Pass::shares_of(&grid, cell) else { continue };
        match passes.iter_mut().find(|pass| pass.shares == shares) {
            Some(pass) => pass.tasks.push(task),
            None => passes.push(Pass { tasks: vec![task], shares }),
        }
    }
    passes
}

/// The grid of one variable that divides the work best. That of a join follows its pivot, and that of a sort its rows.
pub fn on_pivot(job: &Job, task: usize, workers: usize) -> Grid {
    let (spec, query) = (&job.spec, &job.spec.plan.tasks[task].query);
    let pivots = if query.has_inequalities() { VarSet::EMPTY } else { spec.structural(task).root.pivots() };
    let is_pivot = |cut: Cut| cut.var(&spec.plan, query).is_some_and(|var| pivots.contains(var));
    let all = candidates(job, &Pass { tasks: vec![task], shares: vec![] }, task, &spec.rows);
    let best = all.into_iter().max_by_key(|own| (is_pivot(own.0), own.1 as u64));
    best.map_or_else(Grid::default, |(cut, _)| Grid::default().split(cut, workers as u64))
}

/// Whether the only pass of a job reads each source once, and just the rows that arrive of it.
pub fn is_as_loaded(job: &Job, pass: &Pass) -> bool {
    let spec = &job.spec;
    let is_dealt = || {
        let parts = Layout::new(spec, pass, &spec.rows).parts;
        parts.len() == spec.rows.len()
            && parts.iter().all(|own| own.shares.is_empty() || spec.dealt.contains(&own.source))
    };
    pass.tasks.len() == spec.plan.tasks.len() && (pass.shares.is_empty() || is_dealt())
}

/// Passes that each need less memory than `pass`, and together do its unfinished `tasks`. Tasks that are best split on
/// the same column stay together, so that they read its files once.
pub fn smaller(job: &Job, pass: &Pass, tasks: Vec<usize>, rows: &[Option<usize>]) -> Option<Vec<Pass>> {
    let total = rows.iter().flatten().sum::<usize>() as u64;
    let has_room = pass.fraction() * WAYS <= (MAX_REREAD / total.max(1)).clamp(MAX_PASSES.0, MAX_PASSES.1);
    let mut by_cut = BTreeMap::<_, Vec<_>>::new();
    for task in tasks {
        let best = candidates(job, pass, task, rows).into_iter().max_by(|a, b| a.1.total_cmp(&b.1));
        by_cut.entry(best.map(|(cut, _)| cut).filter(|_| has_room).ok_or(task)).or_default().push(task);
    }
    match by_cut.first_key_value() {
        Some((cut, tasks)) if tasks.len() == pass.tasks.len() => Some(pass.split(cut.ok()?, WAYS).collect()),
        _ => Some(by_cut.into_values().map(|tasks| Pass { tasks, shares: pass.shares.clone() }).collect()),
    }
}

/// Nested values are left out: those that group together need not hash alike.
pub fn candidates(job: &Job, pass: &Pass, task: usize, rows: &[Option<usize>]) -> Vec<(Cut, f64)> {
    let (plan, query) = (&job.spec.plan, &job.spec.plan.tasks[task].query);
    let mut candidates = splittable(plan, pass, task, rows);
    candidates.retain(|&(cut, _)| {
        let is_nested = job.schema_of(plan.tables[&cut.table].source).field(cut.column.0).data_type().is_nested();
        !is_nested && (!job.spec.whole || cut.is_group(plan, query))
    });
    candidates
}

/// For each source, the column on which the first task that reads it would be split.
pub fn split_columns(job: &Job) -> BTreeMap<SourceId, ColumnId> {
    let (spec, mut columns) = (&job.spec, BTreeMap::new());
    for task in (0..spec.plan.tasks.len()).rev().sorted_by_key(|&task| spec.plan.tasks[task].stand_ins.is_empty()) {
        let passes = smaller(job, &Pass { tasks: vec![task], shares: vec![] }, vec![task], &spec.rows);
        let parts = passes.iter().flatten().take(1).flat_map(|pass| Layout::new(spec, pass, &spec.rows).parts);
        columns.extend(parts.filter_map(|part| Some((part.source, part.shares.first()?.0))));
    }
    columns
}

/// Smaller passes, if `pass` is bound to exceed `limit` and they have fewer rows. `stored` has those of each source.
pub fn foreseen(job: &Job, pass: &Pass, stored: &[Loaded], limit: usize) -> Option<Vec<Pass>> {
    let rows: Vec<_> = stored.iter().map(|part| Some(part.rows)).collect();
    let bytes = |pass: &Pass| -> f64 {
        let parts = Layout::new(&job.spec, pass, &rows).parts;
        parts.iter().map(|part| stored[part.source.0].bytes as f64 / part.fraction() as f64).sum()
    };
    let own = Some(bytes(pass)).filter(|own| FOOTPRINT * own > limit as f64)?;
    let helps = |first: &Pass| first.tasks.len() < pass.tasks.len() || bytes(first) < own / 2.0;
    smaller(job, pass, pass.tasks.clone(), &rows).filter(|all| all.first().is_some_and(helps))
}

/// Whether `task` only lists groups that another gives too.
pub fn is_needless(job: &Job, task: usize, stored: &[Loaded]) -> bool {
    let plan = &job.spec.plan;
    plan.tasks[task].stand_ins.iter().any(|other| {
        other.columns.iter().all(|(table, column)| {
            let table = &plan.tables[table];
            table.padding.is_none() && !stored[table.source.0].columns[column.0].has_null
        })
    })
}
