//! A late physical rule: once DataFusion has settled the inputs of each count, the large ones are [made quicker](quicken).

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use crate::exec::SharpCountExec;
use crate::scans::quicken;

/// An input of this many batches repays a second look at its plan. With batches of one row, every input does.
const WORTH_QUICKENING: usize = 4;

#[derive(Debug)]
pub struct QuickInputs;

impl PhysicalOptimizerRule for QuickInputs {
    fn name(&self) -> &str {
        "SharpQuickInputs"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, config: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let batch_size = config.execution.batch_size.get();
        let least = WORTH_QUICKENING * batch_size.saturating_sub(1);
        let quickened = |plan: Arc<dyn ExecutionPlan>| {
            // Workers could not be sent what comes of it.
            let count = plan.downcast_ref::<SharpCountExec>().filter(|count| !count.job.spec.on_cluster);
            let Some(mut rows) = count.map(|count| count.job.input_rows().into_iter()) else {
                return Ok(Transformed::no(plan));
            };
            plan.map_children(|input| match rows.next().flatten() {
                Some(rows) if rows < least => Ok(Transformed::no(input)),
                _ => quicken(input, batch_size),
            })
        };
        plan.transform_up(quickened).data()
    }
}
