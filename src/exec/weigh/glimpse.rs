//! The first rows of a source that waits to be loaded.
//!
//! They are no fair sample, since tables are often sorted. So they only tell what the aggregate is given, and never how
//! large a join is.

use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, not_impl_err};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, collect_partitioned};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use itertools::Itertools;
use sharpcq_core::query::SourceId;

use crate::exec::job::Job;
use crate::exec::load::Loaded;

/// A glimpse has this share of its table, but no more than a batch and no less than a quarter of one.
const SHARE: usize = 32;
/// A glimpse of which filters leave less than this share tells nothing.
const SCANT: usize = 32;
/// Files are opened in one more place for each so many batches that they hold. Whole pages and dictionaries are decoded
/// in each place, so one is all that a small table repays.
const BATCHES_PER_PLACE: usize = 128;

/// The first poll starts a task, which runs for as long as a clone of this is kept.
pub type Glimpse = Shared<BoxFuture<'static, Option<Arc<Loaded>>>>;

/// What a source makes of the first rows of its table. An error is left for the plan that reads all of it.
pub fn glimpse(job: &Job, source: SourceId, task: &Arc<TaskContext>) -> Glimpse {
    let (feed, schema, task) = (job.feeds[source].clone(), job.schema_of(source), Arc::clone(task));
    let (input, rows) = (Arc::clone(&job.inputs[feed.input]), job.spec.rows[source].unwrap_or(0));
    let unfiltered = job.contest.as_ref().and_then(|contest| contest.unfiltered[source]).or(job.spec.rows[source]);
    let read = async move {
        let batch_size = task.session_config().batch_size();
        let places = 1 + rows / (BATCHES_PER_PLACE * batch_size);
        let wanted = (unfiltered.unwrap_or(usize::MAX) / SHARE).clamp(batch_size.div_ceil(4), batch_size);
        let limit = |plan: Arc<dyn ExecutionPlan>| match goes_row_by_row(plan.as_ref()) {
            true => Ok(Transformed::no(plan)),
            false => first_rows(plan, wanted, places).map(Transformed::yes),
        };
        // Rows are sampled by their position, which must not hang on the partition that answers first.
        let partitions = collect_partitioned(reset_plan_states(input.transform_down(limit)?.data)?, task).await?;
        let batches: Vec<_> = partitions.iter().flatten().map(|batch| feed.rows(batch)).try_collect()?;
        let seen = Loaded::of(schema, &batches)?;
        Result::<_>::Ok((seen.rows > wanted / SCANT).then(|| Loaded { rows: seen.rows.max(rows), ..seen }))
    };
    async move { SpawnedTask::spawn(read).await.ok()?.ok()?.map(Arc::new) }.boxed().shared()
}

/// What any other operator makes of the first rows says little of what it makes of all.
fn goes_row_by_row(plan: &dyn ExecutionPlan) -> bool {
    ["ProjectionExec", "FilterExec", "RepartitionExec", "UnionExec", "UnnestExec"].contains(&plan.name())
}

/// About `rows` of a scan, to which each partition gives its first. One of files is left with at most `places` partitions.
fn first_rows(scan: Arc<dyn ExecutionPlan>, rows: usize, places: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(source) = scan.downcast_ref::<DataSourceExec>().filter(|_| scan.fetch().is_none()) else {
        return not_impl_err!("a glimpse of {}", scan.name());
    };
    let scan = match source.data_source().downcast_ref::<FileScanConfig>() {
        Some(files) => {
            let mut fewer = files.clone();
            if files.file_groups.len() > places {
                let all = files.file_groups.iter().flat_map(FileGroup::iter);
                fewer.file_groups = FileGroup::new(all.cloned().collect()).split_files(places);
                fewer.output_partitioning = None;
            }
            // A whole batch is decoded before the limit applies.
            fewer.batch_size = Some(rows.div_ceil(fewer.file_groups.len().max(1)));
            DataSourceExec::from_data_source(fewer)
        }
        None => scan,
    };
    let limited = scan.with_fetch(Some(rows.div_ceil(scan.output_partitioning().partition_count().max(1))));
    limited.map_or_else(|| not_impl_err!("a glimpse of a scan that takes no limit"), Ok)
}
