//! Which scans of files workers can run, and which of those they may divide among themselves.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedConfig, ScaleUpLeafNodeEvent,
    ScaleUpLeafNodeEventResponse,
};

use super::stages::workers;

/// Whether workers can open the file at a URL.
pub struct WorkerFiles(pub Box<dyn Fn(&str) -> bool + Send + Sync>);

fn as_scan(plan: &Arc<dyn ExecutionPlan>) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

fn is_divisible(scan: &FileScanConfig) -> bool {
    scan.file_source().supports_repartitioning() && !scan.file_compression_type.is_compressed()
}

/// Why workers cannot run `plan`, if it is such a scan.
pub fn obstacle(plan: &Arc<dyn ExecutionPlan>, config: &SessionConfig) -> Option<String> {
    let (scan, rule) = (as_scan(plan)?, config.get_extension::<WorkerFiles>());
    let files = scan.file_groups.iter().flat_map(|group| group.files());
    let mut urls = files.map(|file| format!("{}{}", scan.object_store_url, file.object_meta.location)).peekable();
    // A serialised scan leaves out the compression, the line terminator, and the variant of JSON or Arrow.
    let survives = matches!(scan.file_source().file_type(), "parquet" | "csv" | "arrow")
        && !scan.file_compression_type.is_compressed()
        && scan.file_source().downcast_ref::<CsvSource>().is_none_or(|csv| csv.terminator().is_none());
    if !survives {
        return Some(format!("workers do not read the format of {}", urls.peek()?));
    }
    let rule = rule?;
    urls.find(|url| !rule.0(url)).map(|url| format!("workers cannot open {url}"))
}

/// Whether `plan` reads files so large that the distributed planner spreads them over several workers.
pub fn is_large(plan: &Arc<dyn ExecutionPlan>, config: &SessionConfig) -> bool {
    let Ok(distributed) = DistributedConfig::from_session_config(config) else { return false };
    let one_task = distributed.file_scan_config_bytes_per_partition.saturating_mul(config.target_partitions());
    let exceeds = |scan: &FileScanConfig| {
        let files = scan.file_groups.iter().flat_map(|group| group.files());
        is_divisible(scan) && files.map(|file| file.effective_size()).sum::<u64>() > one_task as u64
    };
    workers(config).is_ok_and(|workers| workers > 1)
        && plan.exists(|plan| Ok(as_scan(plan).is_some_and(exceeds))).unwrap_or(false)
}

/// Keeps a scan of one partition in one task. The operators above it were chosen on the promise that they see every
/// row: a limit or an aggregate there has no second step that would merge the results of several tasks.
pub fn tasks_of_scan(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    let whole = !is_divisible(as_scan(event.plan)?) || event.plan.output_partitioning().partition_count() == 1;
    whole.then(|| Ok(DesiredTaskCountEventResponse::maximum(1)))
}

/// Leaves the scan of a single task as it is. The default cuts files into byte ranges, even those that do not allow it.
pub fn keep_whole(event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    as_scan(event.plan)?;
    (event.task_count <= 1).then(|| Ok(ScaleUpLeafNodeEventResponse::new(Arc::clone(event.plan))))
}
