//! Runs a plan up to its first row. Until then, another plan can still take its place.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties, execute_stream};
use futures::future::ready;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

pub type Started = BoxStream<'static, Result<RecordBatch>>;

/// All rows of `plan`, or the error that it has before the first.
pub async fn start(plan: Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<Started> {
    let mut rows = execute_stream(plan, Arc::clone(context))?.try_filter(|batch| ready(batch.num_rows() > 0));
    let Some(first) = rows.try_next().await? else { return Ok(stream::empty().boxed()) };
    Ok(stream::once(ready(Ok(first))).chain(rows).boxed())
}

/// What holds of the rows whichever plan gives them.
pub fn one_partition(schema: SchemaRef) -> Arc<PlanProperties> {
    let (properties, partitioning) = (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(1));
    Arc::new(PlanProperties::new(properties, partitioning, EmissionType::Final, Boundedness::Bounded))
}
