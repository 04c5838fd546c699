//! The first reading of a job's inputs.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::filter::FilterExec;
use futures::FutureExt;
use sharpcq_core::data::Context;
use sharpcq_core::query::{ColumnId, SourceId};

use super::host::{is_out_of_memory, to_datafusion};
use super::job::Job;
use super::load::{
    Circumstances, Layout, Loaded, Loader, Opened, Overflow, Part, RawColumn, Review, Savings, StartOver,
    range_condition,
};
use super::passes::split_columns;
use super::weigh::{Handover, Referee};

pub struct Inputs<'a> {
    pub cx: &'a Context,
    pub job: &'a Job,
    pub task: &'a Arc<TaskContext>,
    pub layout: &'a Layout,
    pub overflow: Option<Arc<Overflow>>,
}

impl Inputs<'_> {
    /// Fails with a [`Handover`] if the stock plan is expected to be faster.
    pub async fn load(&self) -> Result<Vec<Loaded>> {
        let job = self.job;
        let given = Circumstances {
            schemas: (0..job.feeds.len()).map(|source| job.schema_of(SourceId(source))).collect(),
            batch_size: self.task.session_config().batch_size(),
            is_contested: job.contest.is_some(),
            overflow: self.overflow.as_ref(),
        };
        let savings = Savings::new(self.cx, &job.spec, &given);
        let review = Contested { job, layout: self.layout, referee: Referee::new(job, self.task) };
        // Text that must be put out again is numbered in memory or not at all.
        let is_too_much = |error| is_out_of_memory(error) && !savings.numberings.is_empty() && job.spec.can_start_over;
        let outcome = self.load_with(job, &savings, Some(&review)).await;
        if !outcome.as_ref().is_err_and(|error| StartOver::is(error) || is_too_much(error)) {
            return outcome;
        }
        drop(savings);
        let inputs = job.inputs.iter().cloned().map(reset_plan_states).collect::<Result<_>>()?;
        self.load_with(&Job { inputs, ..job.clone() }, &Savings::default(), None).await
    }

    pub async fn load_with(&self, job: &Job, savings: &Savings, review: Option<&dyn Review>) -> Result<Vec<Loaded>> {
        let open = &|part: &Part, keys: &[(ColumnId, &RawColumn)]| open(job, self.task, part.source, keys);
        let overflow = self.overflow.clone().map(|overflow| (overflow, split_columns(job)));
        Loader { cx: self.cx, layout: self.layout, feeds: &job.feeds, open, review, savings, overflow }.load().await
    }
}

/// Ends the loading with a [`Handover`] if the count loses.
struct Contested<'a> {
    job: &'a Job,
    layout: &'a Layout,
    referee: Referee<'a>,
}

#[async_trait]
impl Review for Contested<'_> {
    async fn review(&self, loaded: &[Option<Loaded>]) -> Result<()> {
        let Self { job, layout, referee } = self;
        let Some(successor) = &job.successor else { return Ok(()) };
        let has_answers = layout.may_have_answers(|part| Some(loaded[part].as_ref()?.rows));
        // What has been spilled is not sampled, and a hash join would hardly fit.
        let has_spilled = loaded.iter().flatten().any(|own| !own.files.is_empty());
        let loss = referee.loss(loaded).shared();
        if has_spilled || !has_answers || matches!(loss.clone().now_or_never(), Some(None)) {
            return Ok(());
        }
        // The verdict may still wait for a glimpse, which leaves a thread free for this.
        let planning = successor.plan(layout, loaded)?;
        let Some(verdict) = loss.await else { return Ok(()) };
        match planning.await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))? {
            Ok(stock) => return Err(DataFusionError::External(Box::new(Handover { verdict, stock }))),
            Err(error) => tracing::debug!(%error, "the stock plan cannot be made"),
        }
        Ok(())
    }
}

/// Starts the partitions of the input of a source, after telling its scan the ranges that its keys must be in.
fn open(job: &Job, task: &Arc<TaskContext>, source: SourceId, keys: &[(ColumnId, &RawColumn)]) -> Result<Opened> {
    let mut input = &job.inputs[job.feeds[source].input];
    // The filter of a shared scan is there for the scan to skip data by. Each source tests the rows itself.
    if let Some(filter) = input.downcast_ref::<FilterExec>().filter(|_| job.feeds[source].selection.is_some())
        && filter.projection().is_none()
    {
        input = filter.input();
    }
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
