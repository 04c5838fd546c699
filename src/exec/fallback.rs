//! Keeps a promise under a memory limit: what the stock plan can finish is not failed.
//!
//! A hash join streams one of its inputs, whereas a count holds its share of all of them. If a large input has no free
//! variable to be split on, the stock plan may fit where the count does not.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::host::is_out_of_memory;

/// Gives the rows of its first child, or of its second if the first runs out of memory before it has given any.
#[derive(Debug)]
pub struct FallbackExec {
    plans: [Arc<dyn ExecutionPlan>; 2],
    properties: Arc<PlanProperties>,
}

impl FallbackExec {
    pub fn new(count: Arc<dyn ExecutionPlan>, stock: Arc<dyn ExecutionPlan>) -> Self {
        let (properties, partitioning) =
            (EquivalenceProperties::new(stock.schema()), Partitioning::UnknownPartitioning(1));
        let properties = PlanProperties::new(properties, partitioning, EmissionType::Final, Boundedness::Bounded);
        Self { plans: [count, stock], properties: Arc::new(properties) }
    }
}

impl DisplayAs for FallbackExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let name = if format == DisplayFormatType::TreeRender { "" } else { "SharpFallbackExec: " };
        write!(f, "{name}the second input runs only if the first runs out of memory")
    }
}

impl ExecutionPlan for FallbackExec {
    fn name(&self) -> &str {
        "SharpFallbackExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.plans.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(Arc::clone(&children[0]), Arc::clone(&children[1]))))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let [count, stock] = self.plans.clone();
        let chosen = stream::once(async move {
            let mut rows = execute_stream(count, Arc::clone(&context))?;
            match rows.next().await {
                Some(Err(error)) if is_out_of_memory(&error) => {
                    drop(rows);
                    tracing::debug!(%error, "running the stock plan");
                    execute_stream(stock, context).map(StreamExt::boxed)
                }
                first => Ok(stream::iter(first).chain(rows).boxed()),
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), chosen.try_flatten())))
    }
}
