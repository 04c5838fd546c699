//! How the work of a job is divided: among workers, and into passes that fit in memory.

use std::collections::BTreeMap;

use itertools::Itertools;
use sharpcq_core::query::{ColumnId, Role, SourceId, VarId, VarSet};

use super::job::Job;
use super::load::{Layout, Loaded, Pass, splittable};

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
    let spec = &job.spec;
    if workers == 1 {
        return vec![Pass::whole(&spec.plan)];
    }
    let own = (0..spec.plan.tasks.len()).filter_map(|task| {
        let pass = Pass { tasks: vec![task], shares: vec![] };
        // All the work of a join follows its pivot, so that variable divides it best. That of a sort follows its rows.
        let sorts = spec.plan.tasks[task].query.has_inequalities();
        let pivots = if sorts { VarSet::EMPTY } else { spec.structural(task).root.pivots() };
        let all = candidates(job, &pass, &spec.rows);
        let merit = |&(var, rows): &(VarId, f64)| (pivots.contains(var), rows as u64);
        match all.into_iter().max_by_key(merit) {
            Some((var, _)) => pass.split(var, workers as u64).nth(worker),
            None => (task % workers == worker).then(|| pass.clone()),
        }
    });
    own.collect()
}

/// Passes that each need less memory than `pass`, and together do its unfinished `tasks`.
pub fn smaller(job: &Job, pass: &Pass, tasks: Vec<usize>, rows: &[Option<usize>]) -> Option<Vec<Pass>> {
    if pass.tasks.len() > 1 {
        return Some(tasks.into_iter().map(|task| Pass { tasks: vec![task], shares: vec![] }).collect());
    }
    let (var, _) = candidates(job, pass, rows).into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
    let total = rows.iter().flatten().sum::<usize>() as u64;
    (pass.fraction() * WAYS <= (MAX_REREAD / total.max(1)).clamp(MAX_PASSES.0, MAX_PASSES.1))
        .then(|| pass.split(var, WAYS).collect())
}

/// Nested values are left out: those that group together need not hash alike.
fn candidates(job: &Job, pass: &Pass, rows: &[Option<usize>]) -> Vec<(VarId, f64)> {
    let plan = &job.spec.plan;
    let mut candidates = splittable(plan, pass, rows);
    candidates.retain(|&(var, _)| {
        let query = &plan.tasks[pass.tasks[0]].query;
        let (source, column) = plan.origin_of(query, var);
        let is_nested = job.schema_of(source).field(column.0).data_type().is_nested();
        !is_nested && (!job.spec.whole || query.variables[var].role == Role::Group)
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
    smaller(job, pass, pass.tasks.clone(), &rows).filter(|all| pass.tasks.len() > 1 || bytes(&all[0]) < own / 2.0)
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
