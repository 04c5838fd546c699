//! One execution of the operator.
//!
//! With unlimited memory it loads the inputs and counts. Otherwise it keeps the inputs, on disk if they are large, and
//! makes passes over them: when a pass runs out of memory it is split on a free variable, and each share tried alone.
//! A cluster worker does the same, starting from its own cell of a grid.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, PoisonError};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{BaselineMetrics, MetricBuilder, RecordOutput, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use sharpcq_core::count::Analysis;
use sharpcq_core::data::{Context, Error};
use sharpcq_core::query::ColumnId;
use tokio::sync::mpsc::Sender;
use tracing::Instrument;

use super::encode::Database;
use super::host::{context, is_out_of_memory, to_datafusion};
use super::inputs::Inputs;
use super::job::Job;
use super::load::{Feed, Layout, Loaded, Loader, Overflow, Part, Pass, RawColumn, Review, Savings, blocking};
use super::meter::Meter;
use super::output::Merger;
use super::passes;
use super::tasks::{Outlet, Runner};
use super::weigh::{Loss, Referee};
use crate::plan::StandIn;

/// Tasks over fewer rows than this are too small to keep all threads busy, so they run side by side.
const SMALL_TASK: usize = 500_000;
/// Up to here they do if there is no limit on memory: much of their time goes to filling arrays, on one thread.
const MEDIUM_TASK: usize = 16_000_000;

pub fn execute(job: Job, task: Arc<TaskContext>) -> SendableRecordBatchStream {
    let mut builder = RecordBatchReceiverStream::builder(Arc::clone(&job.schema), 2);
    let (sender, watcher) = (builder.tx(), builder.tx());
    let cx = context(&task, MetricBuilder::new(&job.metrics).gauge("peak_mem_used", 0), move || watcher.is_closed());
    let driver =
        Driver { metrics: BaselineMetrics::new(&job.metrics, 0), meter: OnceLock::new(), job, task, cx, sender };
    builder.spawn(Arc::new(driver).run().instrument(tracing::debug_span!("execute")));
    builder.build()
}

/// Loads the inputs of `job`, and measures the degrees of each task. Also says if the job would give up.
pub async fn analyze(job: Job, task: Arc<TaskContext>) -> Result<(Vec<Analysis>, Option<Loss>)> {
    let (alive, _held) = tokio::sync::mpsc::channel::<()>(1);
    let cx = context(&task, Default::default(), move || alive.is_closed());
    let layout = Layout::whole(&job.spec);
    let review = Noted(Referee::new(&job, &task), OnceLock::new());
    let inputs = Inputs { cx: &cx, job: &job, task: &task, layout: &layout, overflow: None };
    let parts = inputs.load_with(&job, &Savings::default(), Some(&review)).await?;
    let verdict = review.1.into_inner();
    let analyses = blocking(move || {
        let plan = &job.spec.plan;
        let queries: Vec<_> = plan.tasks.iter().map(|task| &task.query).collect();
        let database = &Database::new(&cx, &job, &queries, &layout, parts).map_err(to_datafusion)?;
        plan.tasks
            .iter()
            .map(|task| {
                Runner { cx: &cx, job: &job, database, task, best: None, progress: &|_| {} }
                    .analyze()
                    .map_err(to_datafusion)
            })
            .collect()
    });
    Ok((analyses.await?, verdict))
}

/// Keeps the first loss, and lets the loading go on.
struct Noted<'a>(Referee<'a>, OnceLock<Loss>);

#[async_trait]
impl Review for Noted<'_> {
    async fn review(&self, loaded: &[Option<Loaded>]) -> Result<()> {
        if let Some(loss) = self.0.loss(loaded).await {
            self.1.get_or_init(|| loss);
        }
        Ok(())
    }
}

struct Driver {
    job: Job,
    task: Arc<TaskContext>,
    cx: Context,
    sender: Sender<Result<RecordBatch>>,
    metrics: BaselineMetrics,
    /// There once the inputs are loaded.
    meter: OnceLock<Meter>,
}

/// Why a pass ended early, and the tasks that can be run again because none of their rows is out.
struct Unfinished {
    error: DataFusionError,
    tasks: Option<Vec<usize>>,
}

#[derive(Default)]
struct TaskState {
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
            .map(|limit| self.overflow(limit));
        let inputs = Inputs { cx: &self.cx, job, task: &self.task, layout: &layout, overflow };
        let mut stored = inputs.load().instrument(tracing::debug_span!("load")).await?;
        let counter = |name| MetricBuilder::new(&job.metrics).counter(name, 0);
        counter("input_rows").add(stored.iter().map(|part| part.rows).sum());
        counter("input_bytes").add(stored.iter().map(|part| part.bytes).sum());

        let rows: Vec<_> = stored.iter().map(|part| Some(part.rows)).collect();
        let worker = if job.spec.shared { (job.locate)(&self.task) } else { (0, 1) };
        if job.spec.workers.is_some_and(|planned| planned != worker.1) {
            return internal_err!("a count runs on {} workers, which is not what its grids are for", worker.1);
        }
        let (mut queue, passes) = (passes::first(job, worker), counter("passes"));
        if limit.is_some() && !job.spec.shared {
            queue.iter_mut().for_each(|pass| pass.tasks.retain(|&task| !passes::is_needless(job, task, &stored)));
        }
        self.meter.get_or_init(|| Meter::new(&job.metrics, &queue));
        if let (None, [pass]) = (limit, &queue[..])
            && passes::is_as_loaded(job, pass)
        {
            passes.add(1);
            return self.count(queue.remove(0), layout, stored).await.map_err(|unfinished| unfinished.error);
        }
        while let Some(pass) = queue.pop() {
            if let Some(smaller) = limit.and_then(|limit| passes::foreseen(job, &pass, &stored, limit)) {
                queue.extend(smaller);
                continue;
            }
            passes.add(1);
            let layout = Layout::new(&job.spec, &pass, &rows);
            let parts = self.reload(&layout, &stored).await;
            // Without a limit no pass is run again, and the last can have the memory.
            if limit.is_none() && queue.is_empty() {
                stored.clear();
            }
            let outcome = match parts {
                Ok(parts) => self.count(pass.clone(), layout, parts).await,
                Err(error) => Err(Unfinished { error, tasks: Some(pass.tasks.clone()) }),
            };
            if let Err(Unfinished { error, tasks }) = outcome {
                let smaller = tasks
                    .filter(|_| is_out_of_memory(&error) && !self.merges())
                    .and_then(|tasks| passes::smaller(job, &pass, tasks, &rows));
                queue.extend(smaller.ok_or(error)?);
            }
        }
        Ok(())
    }

    fn overflow(&self, limit: usize) -> Arc<Overflow> {
        let (runtime, metrics) = (self.task.runtime_env(), SpillMetrics::new(&self.job.metrics, 0));
        let compression = self.task.session_config().spill_compression();
        let new_manager = move |schema| {
            SpillManager::new(Arc::clone(&runtime), metrics.clone(), schema).with_compression_type(compression)
        };
        Arc::new(Overflow::new(limit, new_manager))
    }

    /// The parts of `layout`, from the rows that have been stored of each source.
    async fn reload(&self, layout: &Layout, stored: &[Loaded]) -> Result<Vec<Loaded>> {
        let ways = self.task.session_config().target_partitions();
        let open = &|part: &Part, _: &[(ColumnId, &RawColumn)]| {
            Ok((Arc::clone(&stored[part.source.0].schema), stored[part.source.0].streams(&part.shares, ways)))
        };
        let (feeds, review, savings) = (&Feed::each(stored.len()), None, &Savings::default());
        let mut parts = Loader { cx: &self.cx, layout, feeds, open, review, savings, overflow: None }.load().await?;
        parts.iter_mut().zip(&layout.parts).for_each(|(rows, part)| rows.inherit(&stored[part.source.0]));
        Ok(parts)
    }

    async fn count(self: &Arc<Self>, pass: Pass, layout: Layout, parts: Vec<Loaded>) -> Result<(), Unfinished> {
        let driver = Arc::clone(self);
        let outcome = blocking(move || {
            let _timer = driver.metrics.elapsed_compute().timer();
            let states: Vec<TaskState> = pass.tasks.iter().map(|_| Default::default()).collect();
            Ok(driver.count_tasks(&pass, &layout, parts, &states).map_err(|error| {
                let open = pass.tasks.iter().zip(&states).filter(|(_, own)| !own.done.load(Ordering::Relaxed));
                let tasks = open.map(|(&task, own)| (!own.used.load(Ordering::Relaxed)).then_some(task)).collect();
                Unfinished { error: to_datafusion(error), tasks }
            }))
        });
        outcome.await.unwrap_or_else(|error| Err(Unfinished { error, tasks: None }))
    }

    fn count_tasks(&self, pass: &Pass, layout: &Layout, parts: Vec<Loaded>, states: &[TaskState]) -> Result<(), Error> {
        let (cx, job, plan) = (&self.cx, &self.job, &self.job.spec.plan);
        let has_answers = layout.may_have_answers(|part| Some(parts[part].rows));
        let parts = if has_answers { parts } else { parts.into_iter().map(Loaded::emptied).collect() };
        let rows: usize = parts.iter().map(|part| part.rows).sum();
        let queries: Vec<_> = pass.tasks.iter().map(|&task| &plan.tasks[task].query).collect();
        let database = &Database::new(cx, job, &queries, layout, parts)?;
        let send = |batch: RecordBatch| {
            let batch = batch.record_output(&self.metrics);
            self.sender.blocking_send(Ok(batch)).map_err(|_| Error::Cancelled)
        };
        let progress = &|share| self.meter.get().into_iter().for_each(|meter| meter.show(pass, share));
        let best = job.spec.best.filter(|_| pass.has_whole_groups(plan));
        let runner = |task: usize| Runner { cx, job, database, task: &plan.tasks[task], best, progress };
        let batch_size = self.task.session_config().batch_size();
        let merger = self.merges().then(|| Merger::new(cx, runner(0).output())).transpose()?;
        let work = if rows < SMALL_TASK || (job.spec.whole && rows < MEDIUM_TASK) { 4.0 * rows as f64 } else { 0.0 };
        cx.map(work, pass.tasks.iter().zip(states).collect(), |(&task, TaskState { used, done })| {
            let stands_in = |other: &StandIn| {
                pass.tasks.contains(&other.task) && !other.columns.iter().any(|&column| database.may_have_null(column))
            };
            if plan.tasks[task].stand_ins.iter().any(stands_in) {
                self.meter.get().into_iter().for_each(|meter| meter.finish_task(pass));
                done.store(true, Ordering::Relaxed);
                return Ok(());
            }
            let outlet = merger.as_ref().map_or(Outlet::Stream { send: &send, batch_size, used }, Outlet::Merge);
            let mut report = runner(task).count(&outlet)?;
            self.meter.get().into_iter().for_each(|meter| meter.finish_task(pass));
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
