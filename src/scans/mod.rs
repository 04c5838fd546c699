//! Makes the inputs of a count quicker where DataFusion's scan and filter are most of its time. The rows stay the same.

#[cfg(feature = "parquet")]
mod parquet;
mod short_text;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
pub use short_text::with_short_text;

/// `input`, which has been optimised, as far down as it only filters and projects a scan.
#[cfg_attr(not(feature = "parquet"), expect(unused_variables))]
pub fn quicken(input: Arc<dyn ExecutionPlan>, batch_size: usize) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    input.transform_down(|plan| {
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let Transformed { data, transformed: true, .. } = with_short_text(Arc::clone(filter.predicate()))? else {
                return Ok(Transformed::no(plan));
            };
            return Ok(Transformed::yes(Arc::new(FilterExecBuilder::from(filter).with_predicate(data).build()?)));
        }
        #[cfg(feature = "parquet")]
        if let Some(scan) = parquet::with_own_pages(plan.as_ref(), batch_size) {
            return Ok(Transformed::yes(scan));
        }
        let passes_rows_on = plan.is::<ProjectionExec>() || plan.is::<RepartitionExec>();
        Ok(Transformed::new(
            plan,
            false,
            if passes_rows_on { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Jump },
        ))
    })
}
