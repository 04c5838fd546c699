//! Weighs a count while it loads. If the verdict hangs on a source that still waits, its first rows are read for a glimpse.
//!
//! They are no fair sample, since tables are often sorted. So they only tell what the aggregate is given, and never how
//! large a join is.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, collect};
use futures::future::join_all;
use itertools::Itertools;
use sharpcq_core::query::SourceId;
use tokio::sync::OnceCell;

use super::cost::{Loss, Verdict, weigh, with_glimpses};
use crate::exec::job::Job;
use crate::exec::load::Loaded;

/// A glimpse that filters leave fewer rows of than this share of a batch tells nothing.
const SCANT: usize = 32;

pub struct Referee<'a> {
    job: &'a Job,
    task: &'a Arc<TaskContext>,
    glimpses: OnceCell<Vec<Option<Loaded>>>,
}

impl<'a> Referee<'a> {
    pub fn new(job: &'a Job, task: &'a Arc<TaskContext>) -> Self {
        Self { job, task, glimpses: OnceCell::new() }
    }

    /// `None` if the count should go on.
    pub async fn loss(&self, loaded: &[Option<Loaded>]) -> Option<Loss> {
        let (spec, contest) = (&self.job.spec, self.job.contest.as_ref()?);
        match weigh(spec, contest, loaded) {
            Verdict::Count => None,
            Verdict::Stock(loss) => Some(loss),
            Verdict::Open => {
                let glimpse = |source: usize| async move {
                    let is_wanted = loaded[source].is_none() && spec.can_start_over;
                    if is_wanted { self.glimpse(SourceId(source)).await.ok().flatten() } else { None }
                };
                let glimpses = self.glimpses.get_or_init(|| join_all((0..loaded.len()).map(glimpse))).await;
                with_glimpses(spec, contest, loaded, glimpses)
            }
        }
    }

    /// What a source makes of about one batch of its table, to which each partition gives its first rows.
    async fn glimpse(&self, source: SourceId) -> Result<Option<Loaded>> {
        let (feed, batch_size) = (&self.job.feeds[source], self.task.session_config().batch_size());
        let mut is_limited = true;
        let limit = |plan: Arc<dyn ExecutionPlan>| {
            if !plan.children().is_empty() {
                return Ok(Transformed::no(plan));
            }
            let rows = batch_size.div_ceil(plan.output_partitioning().partition_count().max(1));
            let limited = plan.with_fetch(Some(rows)).filter(|_| plan.is::<DataSourceExec>() && plan.fetch().is_none());
            is_limited &= limited.is_some();
            Ok(limited.map_or(Transformed::no(plan), Transformed::yes))
        };
        let plan = Arc::clone(&self.job.inputs[feed.input]).transform_up(limit)?.data;
        if !is_limited {
            return Ok(None);
        }
        let batches = collect(reset_plan_states(plan)?, Arc::clone(self.task)).await?;
        let batches: Vec<_> = batches.iter().map(|batch| feed.rows(batch)).try_collect()?;
        let glimpse = Loaded::of(self.job.schema_of(source), &batches)?;
        let rows = glimpse.rows.max(self.job.spec.rows[source].unwrap_or(0));
        Ok((glimpse.rows > batch_size / SCANT).then_some(Loaded { rows, ..glimpse }))
    }
}
