//! One execution of the operator.
//!
//! With unlimited memory it loads the inputs and counts. Otherwise it keeps the inputs, on disk if they are large, and
//! makes passes over them: when a pass runs out of memory it is split on a free variable, and each share tried alone.
//! A cluster worker does the same, starting from its own share.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, PoisonError};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::{BaselineMetrics, MetricBuilder, RecordOutput, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{ExecutionPlanProperties, SpillManager};
use sharpcq_core::count::Analysis;
use sharpcq_core::data::{Context, Error};
use sharpcq_core::query::{ColumnId, Role, SourceId, VarId, VarSet};
use tokio::sync::mpsc::Sender;
use tracing::Instrument;

use super::encode::Database;
use super::host::{context, is_out_of_memory, to_datafusion};
use super::job::Job;
use super::load::{Feed, Layout, Loaded, Overflow, Pass, RawColumn, blocking, load, range_condition, splittable};
use super::output::Merger;
use super::tasks::{Outlet, Runner};
use super::weigh::{Handover, Kept, Loss, weigh};
use crate::plan::StandIn;

/// The shares into which a pass that does not fit is split.
const WAYS: u64 = 4;
/// The most passes for one task. Each reads all inputs again, so large inputs get the lower number.
const MAX_PASSES: (u64, u64) = (64, 1024);
/// The rows that the passes beyond the lower number may read between them.
const MAX_REREAD: u64 = 1 << 28;
/// Tasks over fewer rows than this are too small to keep all threads busy, so they run side by side.
const SMALL_TASK: usize = 500_000;

pub fn execute(job: Job, task: Arc<TaskContext>) -> SendableRecordBatchStream {
    let mut builder = RecordBatchReceiverStream::builder(Arc::clone(&job.schema), 2);
    let (sender, watcher) = (builder.tx(), builder.tx());
    let cx = context(&task, MetricBuilder::new(&job.metrics).gauge("peak_mem_used", 0), move || watcher.is_closed());
    let driver = Driver { metrics: BaselineMetrics::new(&job.metrics, 0), job, task, cx, sender };
    builder.spawn(Arc::new(driver).run().instrument(tracing::debug_span!("execute")));
    builder.build()
}

/// Loads the inputs of `job`, and measures the degrees of each task. Also says if the job would give up.
pub async fn analyze(job: Job, task: Arc<TaskContext>) -> Result<(Vec<Analysis>, Option<Loss>)> {
    let (alive, _held) = tokio::sync::mpsc::channel::<()>(1);
    let cx = context(&task, Default::default(), move || alive.is_closed());
    let layout = Layout::whole(&job.spec);
    let verdict = OnceLock::new();
    let review = |loaded: &[Option<Loaded>]| {
        job.contest.iter().filter_map(|contest| weigh(&job.spec, contest, loaded)).for_each(|own| _ = verdict.set(own));
        Ok(())
    };
    let parts =
        load(&cx, &layout, &job.feeds, (&|source, keys| open(&job, &task, source, keys), &review), None).await?;
    let analyses = blocking(move || {
        let plan = &job.spec.plan;
        let queries: Vec<_> = plan.tasks.iter().map(|task| &task.query).collect();
        let database = &Database::new(&cx, &job.spec, &job.exprs, &queries, &layout, parts).map_err(to_datafusion)?;
        plan.tasks
            .iter()
            .map(|task| Runner { cx: &cx, job: &job, database, task }.analyze().map_err(to_datafusion))
            .collect()
    });
    Ok((analyses.await?, verdict.into_inner()))
}

/// Fails with a [`Handover`] if the stock plan is expected to be faster.
fn review(job: &Job, layout: &Layout, loaded: &[Option<Loaded>]) -> Result<()> {
    let Some(contest) = &job.contest else { return Ok(()) };
    let is_empty = |&part: &usize| loaded[part].as_ref().is_some_and(|own| own.rows == 0);
    // What has been spilled is not sampled, and a hash join would hardly fit.
    let has_spilled = loaded.iter().flatten().any(|own| !own.files.is_empty());
    let verdict =
        if has_spilled || layout.vital.iter().any(is_empty) { None } else { weigh(&job.spec, contest, loaded) };
    let Some(verdict) = verdict else { return Ok(()) };
    let usable = |(part, own): (usize, &Option<Loaded>)| {
        let may_mislead = contest.usual.relates_tables && layout.links.iter().any(|link| link.to.0 == part);
        let kept = |batches| Kept { batches, statistics: Arc::clone(&contest.statistics[part]) };
        own.as_ref().filter(|_| !may_mislead).map(|own| own.in_memory().map(kept)).transpose()
    };
    let loaded = loaded.iter().enumerate().map(usable).collect::<Result<_>>()?;
    Err(DataFusionError::External(Box::new(Handover { verdict, loaded })))
}

/// Starts the partitions of the input of a source, after telling its scan the ranges that its keys must be in.
fn open(
    job: &Job,
    task: &Arc<TaskContext>,
    source: SourceId,
    keys: &[(ColumnId, &RawColumn)],
) -> Result<(SchemaRef, Vec<SendableRecordBatchStream>)> {
    let input = &job.inputs[job.feeds[source].input];
    let schema = input.schema();
    for (_, column, filter) in job.filters.iter().filter(|(own, ..)| *own == source) {
        let keys: Vec<_> = keys.iter().filter(|(own, _)| own == column).map(|(_, keys)| *keys).collect();
        filter.update(
            range_condition(filter.children()[0], schema.field(column.0).data_type(), &keys).map_err(to_datafusion)?,
        )?;
    }
    let partitions = 0..input.output_partitioning().partition_count();
    Ok((schema, partitions.map(|partition| input.execute(partition, Arc::clone(task))).collect::<Result<_>>()?))
}

struct Driver {
    job: Job,
    task: Arc<TaskContext>,
    cx: Context,
    sender: Sender<Result<RecordBatch>>,
    metrics: BaselineMetrics,
}

/// Why a pass ended early, and the tasks that can be run again because none of their rows is out.
struct Unfinished {
    error: DataFusionError,
    tasks: Option<Vec<usize>>,
}

#[derive(Default)]
struct Progress {
    /// Whether the task has sent rows.
    used: AtomicBool,
    done: AtomicBool,
}

impl Driver {
    async fn run(self: Arc<Self>) -> Result<()> {
        let (job, layout) = (&self.job, Layout::whole(&self.job.spec));
        let limit = match self.task.memory_pool().memory_limit() {
            MemoryLimit::Infinite => None,
            MemoryLimit::Finite(bytes) => Some(bytes),
            MemoryLimit::Unknown => Some(usize::MAX),
        };
        let overflow = limit
            .filter(|_| self.task.runtime_env().disk_manager.tmp_files_enabled())
            .map(|limit| self.overflow(limit / 8));
        let open_input = |source, keys: &[(ColumnId, &RawColumn)]| open(job, &self.task, source, keys);
        let review = |loaded: &[Option<Loaded>]| review(job, &layout, loaded);
        let stored = load(&self.cx, &layout, &job.feeds, (&open_input, &review), overflow);
        let stored = stored.instrument(tracing::debug_span!("load")).await?;
        let counter = |name| MetricBuilder::new(&job.metrics).counter(name, 0);
        counter("input_rows").add(stored.iter().map(|part| part.rows).sum());
        counter("input_bytes").add(stored.iter().map(|part| part.bytes).sum());

        let rows: Vec<_> = stored.iter().map(|part| Some(part.rows)).collect();
        let (mut queue, passes) = (self.first_passes(), counter("passes"));
        if let (None, [Pass { shares, tasks }]) = (limit, &queue[..])
            && shares.is_empty()
            && tasks.len() == job.spec.plan.tasks.len()
        {
            passes.add(1);
            return self.count(queue.remove(0), layout, stored).await.map_err(|unfinished| unfinished.error);
        }
        while let Some(pass) = queue.pop() {
            passes.add(1);
            let layout = Layout::new(&job.spec, &pass, &rows);
            let reopen = |source: SourceId, _: &[(ColumnId, &RawColumn)]| {
                Ok((Arc::clone(&stored[source].schema), stored[source].streams()?))
            };
            let outcome = match load(&self.cx, &layout, &Feed::each(stored.len()), (&reopen, &|_| Ok(())), None).await {
                Ok(parts) => self.count(pass.clone(), layout, parts).await,
                Err(error) => Err(Unfinished { error, tasks: Some(pass.tasks.clone()) }),
            };
            if let Err(Unfinished { error, tasks }) = outcome {
                let smaller = tasks
                    .filter(|_| is_out_of_memory(&error) && !self.merges())
                    .and_then(|tasks| self.smaller(&pass, tasks, &rows));
                queue.extend(smaller.ok_or(error)?);
            }
        }
        Ok(())
    }

    fn overflow(&self, room: usize) -> Arc<Overflow> {
        let (runtime, metrics) = (self.task.runtime_env(), SpillMetrics::new(&self.job.metrics, 0));
        let compression = self.task.session_config().spill_compression();
        let new_manager = move |schema| {
            SpillManager::new(Arc::clone(&runtime), metrics.clone(), schema).with_compression_type(compression)
        };
        Arc::new(Overflow { new_manager: Box::new(new_manager), room: AtomicUsize::new(room) })
    }

    /// All the work, or this worker's part of it. Every worker must come to the same split, so it uses no loaded data.
    fn first_passes(&self) -> Vec<Pass> {
        let spec = &self.job.spec;
        let (worker, workers) = if spec.shared { (self.job.locate)(&self.task) } else { (0, 1) };
        if workers == 1 {
            return vec![Pass::whole(&spec.plan)];
        }
        let own = (0..spec.plan.tasks.len()).filter_map(|task| {
            let pass = Pass { tasks: vec![task], shares: vec![] };
            // All the work of a join follows its pivot, so that variable divides it best. That of a sort follows its rows.
            let sorts = spec.plan.tasks[task].query.has_inequalities();
            let pivots = if sorts { VarSet::EMPTY } else { spec.structural(task).root.pivots() };
            let candidates = self.splittable(&pass, &spec.rows);
            let merit = |&(var, rows): &(VarId, f64)| (pivots.contains(var), rows as u64);
            match candidates.into_iter().max_by_key(merit) {
                Some((var, _)) => pass.split(var, workers as u64).nth(worker),
                None => (task % workers == worker).then(|| pass.clone()),
            }
        });
        own.collect()
    }

    /// Passes that each need less memory than `pass`, and together do its unfinished `tasks`.
    fn smaller(&self, pass: &Pass, tasks: Vec<usize>, rows: &[Option<usize>]) -> Option<Vec<Pass>> {
        if pass.tasks.len() > 1 {
            return Some(tasks.into_iter().map(|task| Pass { tasks: vec![task], shares: vec![] }).collect());
        }
        let (var, _) = self.splittable(pass, rows).into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        let total = rows.iter().flatten().sum::<usize>() as u64;
        (pass.fraction() * WAYS <= (MAX_REREAD / total.max(1)).clamp(MAX_PASSES.0, MAX_PASSES.1))
            .then(|| pass.split(var, WAYS).collect())
    }

    /// Nested values are left out: those that group together need not hash alike.
    fn splittable(&self, pass: &Pass, rows: &[Option<usize>]) -> Vec<(VarId, f64)> {
        let plan = &self.job.spec.plan;
        let mut candidates = splittable(plan, pass, rows);
        candidates.retain(|&(var, _)| {
            let query = &plan.tasks[pass.tasks[0]].query;
            let (source, column) = plan.origin_of(query, var);
            let is_nested = self.job.schema_of(source).field(column.0).data_type().is_nested();
            !is_nested && (!self.job.spec.whole || query.variables[var].role == Role::Group)
        });
        candidates
    }

    async fn count(self: &Arc<Self>, pass: Pass, layout: Layout, parts: Vec<Loaded>) -> Result<(), Unfinished> {
        let driver = Arc::clone(self);
        let outcome = blocking(move || {
            let _timer = driver.metrics.elapsed_compute().timer();
            let progress: Vec<Progress> = pass.tasks.iter().map(|_| Default::default()).collect();
            Ok(driver.count_tasks(&pass, &layout, parts, &progress).map_err(|error| {
                let open = pass.tasks.iter().zip(&progress).filter(|(_, own)| !own.done.load(Ordering::Relaxed));
                let tasks = open.map(|(&task, own)| (!own.used.load(Ordering::Relaxed)).then_some(task)).collect();
                Unfinished { error: to_datafusion(error), tasks }
            }))
        });
        outcome.await.unwrap_or_else(|error| Err(Unfinished { error, tasks: None }))
    }

    fn count_tasks(
        &self,
        pass: &Pass,
        layout: &Layout,
        parts: Vec<Loaded>,
        progress: &[Progress],
    ) -> Result<(), Error> {
        let (cx, job, plan) = (&self.cx, &self.job, &self.job.spec.plan);
        let rows: usize = parts.iter().map(|part| part.rows).sum();
        let queries: Vec<_> = pass.tasks.iter().map(|&task| &plan.tasks[task].query).collect();
        let database = &Database::new(cx, &job.spec, &job.exprs, &queries, layout, parts)?;
        let send = |batch: RecordBatch| {
            let batch = batch.record_output(&self.metrics);
            self.sender.blocking_send(Ok(batch)).map_err(|_| Error::Cancelled)
        };
        let runner = |task: usize| Runner { cx, job, database, task: &plan.tasks[task] };
        let batch_size = self.task.session_config().batch_size();
        let merger = self.merges().then(|| Merger::new(cx, runner(0).output())).transpose()?;
        let work = if rows < SMALL_TASK { 4.0 * rows as f64 } else { 0.0 };
        cx.map(work, pass.tasks.iter().zip(progress).collect(), |(&task, Progress { used, done })| {
            let stands_in = |other: &StandIn| {
                pass.tasks.contains(&other.task) && !other.columns.iter().any(|&column| database.may_have_null(column))
            };
            if plan.tasks[task].stand_ins.iter().any(stands_in) {
                done.store(true, Ordering::Relaxed);
                return Ok(());
            }
            let outlet = merger.as_ref().map_or(Outlet::Stream { send: &send, batch_size, used }, Outlet::Merge);
            let mut report = runner(task).count(&outlet)?;
            done.store(true, Ordering::Relaxed);
            let mut reports = job.reports.lock().unwrap_or_else(PoisonError::into_inner);
            if let Some(earlier) = reports[task].take().filter(|earlier| earlier.decomposition == report.decomposition)
            {
                report.bags.extend(earlier.bags.into_iter().filter(|_| !pass.shares.is_empty()));
            }
            reports[task] = Some(report);
            Ok(())
        })?;
        merger.map_or(Ok(()), |merger| merger.finish(batch_size, send))
    }

    /// Whether the groups of several tasks must be lined up, which takes one pass over all of them.
    fn merges(&self) -> bool {
        self.job.spec.merged && self.job.spec.plan.tasks.len() > 1
    }
}
