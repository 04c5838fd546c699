//! Which scans of files workers can run, and which of those they may divide among themselves.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::datasource::physical_plan::{FileGroup, FileGroupPartitioner, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedConfig, DistributedLeafExec, ScaleUpLeafNodeEvent,
    ScaleUpLeafNodeEventResponse,
};
use itertools::Itertools;

use super::stages::workers;
use crate::identity::has_operator;

/// Whether workers can open the file at a URL.
pub struct WorkerFiles(pub Box<dyn Fn(&str) -> bool + Send + Sync>);

pub fn as_scan(plan: &Arc<dyn ExecutionPlan>) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

fn files(scan: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    scan.file_groups.iter().flat_map(FileGroup::files)
}

/// Whether a file can be read in ranges of bytes.
fn can_be_cut(scan: &FileScanConfig) -> bool {
    scan.file_source().supports_repartitioning() && !scan.file_compression_type.is_compressed()
}

fn is_divisible(scan: &FileScanConfig) -> bool {
    can_be_cut(scan)
        || (files(scan).count() > 1 && scan.output_ordering.is_empty() && scan.output_partitioning.is_none())
}

/// Why workers cannot run `plan`, if it is such a scan.
pub fn obstacle(plan: &Arc<dyn ExecutionPlan>, config: &SessionConfig) -> Option<String> {
    let (scan, rule) = (as_scan(plan)?, config.get_extension::<WorkerFiles>());
    let mut urls = files(scan).map(|file| format!("{}{}", scan.object_store_url, file.object_meta.location));
    // A serialised scan of Arrow's stream format is read back as one of its file format.
    if !matches!(scan.file_source().file_type(), "parquet" | "csv" | "json" | "arrow") {
        return Some(format!("workers do not read the format of {}", urls.next()?));
    }
    let rule = rule?;
    urls.find(|url| !rule.0(url)).map(|url| format!("workers cannot open {url}"))
}

/// Whether `plan` reads a file that is one JSON array. A physical scan neither tells that nor takes it to a worker.
pub fn reads_json_array(plan: &LogicalPlan) -> bool {
    let is_array = |scan: &TableScan| {
        let table = source_as_provider(&scan.source).ok()?;
        Some(
            !table
                .downcast_ref::<ListingTable>()?
                .options()
                .format
                .downcast_ref::<JsonFormat>()?
                .is_newline_delimited(),
        )
    };
    has_operator(plan, |plan| matches!(plan, LogicalPlan::TableScan(scan) if is_array(scan) == Some(true)))
}

/// Whether `plan` reads files so large that the distributed planner spreads them over several workers.
pub fn is_spread(plan: &Arc<dyn ExecutionPlan>, config: &SessionConfig) -> bool {
    exceeds_a_task(plan, config, |leaf| as_scan(leaf).filter(|scan| is_divisible(scan)).map(bytes))
}

/// Whether it reads a table of that size, even one that is in memory or in a file that cannot be cut.
pub fn is_large(plan: &Arc<dyn ExecutionPlan>, config: &SessionConfig) -> bool {
    exceeds_a_task(plan, config, |leaf| {
        let table = leaf.downcast_ref::<DataSourceExec>()?.data_source();
        as_scan(leaf).map(bytes).or_else(|| table.partition_statistics(None).ok()?.total_byte_size.get_value().copied())
    })
}

fn bytes(scan: &FileScanConfig) -> usize {
    files(scan).map(|file| file.effective_size() as usize).sum()
}

fn exceeds_a_task(
    plan: &Arc<dyn ExecutionPlan>,
    config: &SessionConfig,
    bytes: fn(&Arc<dyn ExecutionPlan>) -> Option<usize>,
) -> bool {
    let Ok(distributed) = DistributedConfig::from_session_config(config) else { return false };
    let one_task = distributed.file_scan_config_bytes_per_partition.saturating_mul(config.target_partitions());
    workers(config).is_ok_and(|workers| workers > 1)
        && plan.exists(|own| Ok(bytes(own) > Some(one_task))).unwrap_or(false)
}

/// Keeps a scan of one partition in one task. The operators above it were chosen on the promise that they see every
/// row: a limit or an aggregate there has no second step that would merge the results of several tasks.
pub fn tasks_of_scan(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    let whole = !is_divisible(as_scan(event.plan)?) || event.plan.output_partitioning().partition_count() == 1;
    whole.then(|| Ok(DesiredTaskCountEventResponse::maximum(1)))
}

/// The files of `scan` in up to this many groups: cut into ranges of bytes if they allow it, and otherwise whole.
pub fn in_groups(scan: &FileScanConfig, groups: usize) -> Vec<FileGroup> {
    if !can_be_cut(scan) {
        return (0..groups).map(|own| files(scan).skip(own).step_by(groups).cloned().collect()).collect();
    }
    let cutter = FileGroupPartitioner::new()
        .with_target_partitions(groups)
        .with_repartition_file_min_size(0)
        .with_preserve_order_within_groups(!scan.output_ordering.is_empty());
    cutter.repartition_file_groups(&scan.file_groups).unwrap_or_else(|| scan.file_groups.clone())
}

/// Divides a scan among its tasks. The default cuts even files that do not allow it, and fails on those of few bytes.
pub fn divide(event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let (scan, tasks) = (as_scan(event.plan)?, event.task_count);
    if tasks <= 1 {
        return Some(Ok(ScaleUpLeafNodeEventResponse::new(Arc::clone(event.plan))));
    }
    let partitions = Some(scan.file_groups.len()).filter(|_| scan.output_partitioning.is_none())?;
    let groups = in_groups(scan, partitions * tasks);
    let of_task = |task: usize| {
        let own = groups.iter().skip(task).step_by(tasks).cloned().pad_using(partitions, |_| FileGroup::default());
        let scan = FileScanConfigBuilder::from(scan.clone()).with_file_groups(own.collect()).build();
        DataSourceExec::from_data_source(scan) as _
    };
    let divided = DistributedLeafExec::try_new(Arc::clone(event.plan), (0..tasks).map(of_task));
    Some(divided.map(|own| ScaleUpLeafNodeEventResponse::new(Arc::new(own))))
}
