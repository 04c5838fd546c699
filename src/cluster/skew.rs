//! Finds heavy keys before a grid is chosen, in a few rows from each of several places in an input's files.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, not_impl_err};
use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, collect};

use super::scans::{as_scan, in_groups};
use crate::exec::remainders;

const PLACES: usize = 12;
const ROWS: usize = 1024;
/// Values are told apart by their hash modulo this.
const BUCKETS: usize = 1024;
/// Of fewer rows, nothing can be said.
const LEAST_ROWS: usize = 64;

/// For each column of `input`, the share of the rows that its commonest value has. Empty unless the input only filters and
/// projects files.
pub async fn heaviest(input: &Arc<dyn ExecutionPlan>, task: Arc<TaskContext>) -> Vec<f64> {
    let rows = async { collect(sample(Arc::clone(input))?, task).await }.await.unwrap_or_default();
    let len: usize = rows.iter().map(RecordBatch::num_rows).sum();
    let of_column = |column| {
        let mut counts = [0; BUCKETS];
        let buckets =
            rows.iter().flat_map(|batch| remainders(batch.column(column), BUCKETS as u64).unwrap_or_default());
        buckets.for_each(|bucket| counts[bucket as usize] += 1);
        f64::from(counts.into_iter().max().unwrap_or(0)) / len as f64
    };
    (0..input.schema().fields().len()).filter(|_| len >= LEAST_ROWS).map(of_column).collect()
}

fn sample(input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let sampled = input.transform_up(|plan| match as_scan(&plan) {
        Some(scan) => Ok(Transformed::yes(DataSourceExec::from_data_source(in_places(scan)) as _)),
        None if plan.is::<RepartitionExec>() || plan.is::<CooperativeExec>() => {
            Ok(Transformed::yes(Arc::clone(plan.children()[0])))
        }
        None if plan.is::<FilterExec>() || plan.is::<ProjectionExec>() || plan.is::<UnionExec>() => {
            Ok(Transformed::no(plan))
        }
        None => not_impl_err!("{} may need all its rows", plan.name()),
    });
    Ok(sampled?.data)
}

fn in_places(scan: &FileScanConfig) -> FileScanConfig {
    let builder = FileScanConfigBuilder::from(scan.clone()).with_output_ordering(vec![]).with_output_partitioning(None);
    let groups = in_groups(&builder.clone().build(), PLACES);
    builder.with_file_groups(groups).with_limit(Some(ROWS)).build()
}
