//! A lost worker costs time, not the query: until a row has gone out, the query can be planned again for the others.
//!
//! Nothing of an attempt that fails is kept, and each has its own tasks, so no answer is counted twice or not at all.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, TableScan, TableScanBuilder, WriteOp};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion_distributed::DistributedExec;
use datafusion_sharpcq::SharpCqClusterExt;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use url::Url;

use super::faults::{is_loss, lacks_access};
use super::roster::Roster;
use super::storage::is_shared_file;

/// How often a query may start again. It may itself be what brings workers down.
const RERUNS: usize = 3;

type Plan = Arc<dyn ExecutionPlan>;

/// The outermost planner of a shell with workers.
#[derive(Clone)]
pub struct Rerunner {
    pub inner: Arc<dyn QueryPlanner + Send + Sync>,
    pub roster: Roster,
}

#[async_trait]
impl QueryPlanner for Rerunner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        // Rows that have been written cannot be taken back, so only the query below the writing is run again.
        let query = if writes(plan) { plan.inputs()[0] } else { plan };
        let workers = self.roster.present();
        let first = self.inner.create_physical_plan(query, session).await?;
        let state = session.as_any().downcast_ref::<SessionState>();
        let Some(state) = state.filter(|_| first.exists(|own| Ok(own.is::<DistributedExec>())).unwrap_or(false)) else {
            return if writes(plan) { self.inner.create_physical_plan(plan, session).await } else { Ok(first) };
        };
        let (schema, first) = (first.schema(), Arc::new(Mutex::new(Some(first))));
        let (planner, state) = (self.clone(), Arc::new(state.clone()));
        let rows =
            Arc::new(Attempts { planner, query: query.clone(), state, schema: Arc::clone(&schema), first, workers });
        if !writes(plan) {
            return Ok(Arc::new(StreamingTableExec::try_new(schema, vec![rows], None, [], false, None)?));
        }
        // Built without columns, since some may share a name once they share a qualifier.
        let table = provider_as_source(Arc::new(StreamingTable::try_new(schema, vec![rows])?));
        let scan = TableScanBuilder::new("rows", table).with_projection(Some(vec![])).build()?;
        let scan = TableScan { projection: None, projected_schema: Arc::clone(query.schema()), ..scan };
        let writing = plan.with_new_exprs(plan.expressions(), vec![LogicalPlan::TableScan(scan)])?;
        self.inner.create_physical_plan(&writing, session).await
    }
}

fn writes(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Copy(_) | LogicalPlan::Dml(DmlStatement { op: WriteOp::Insert(_), .. }))
}

#[derive(Clone)]
struct Attempts {
    planner: Rerunner,
    query: LogicalPlan,
    state: Arc<SessionState>,
    schema: SchemaRef,
    /// The plan that has been made already, and the workers that it is for.
    first: Arc<Mutex<Option<Plan>>>,
    workers: Vec<Url>,
}

impl Attempts {
    async fn run(mut self, task: Arc<TaskContext>) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let Rerunner { inner, roster } = &self.planner;
        let mut first = self.first.lock().unwrap_or_else(PoisonError::into_inner).take();
        // EXPLAIN ANALYZE of a statement that writes.
        let mut reruns = if self.query.exists(|own| Ok(writes(own)))? { 0 } else { RERUNS };
        loop {
            roster.call_roll().await?;
            let plan = match first.take() {
                Some(plan) if self.workers == roster.present() => plan,
                _ => inner.create_physical_plan(&self.query, self.state.as_ref()).await?,
            };
            match start(plan, &task).await {
                Err(error) if reruns > 0 && is_loss(&error) => {
                    roster.warn(format!("{}. The query runs again.", error.find_root().message()));
                }
                Err(error) if reruns > 0 && lacks_access(&error) => {
                    roster.warn(format!(
                        "the query runs again without workers. {}",
                        error.to_string().replace('\n', " ")
                    ));
                    let builder = SessionStateBuilder::new_from_existing(SessionState::clone(&self.state));
                    self.state = Arc::new(builder.with_sharpcq_worker_files(is_shared_file).build());
                }
                outcome => return outcome,
            }
            reruns -= 1;
        }
    }
}

/// All rows of `plan`, or the error that it has before it has given a full batch. A short result thus comes whole.
async fn start(plan: Plan, task: &Arc<TaskContext>) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    let (mut rest, mut held, mut rows) = (execute_stream(plan, Arc::clone(task))?.fuse(), vec![], 0);
    while rows < task.session_config().batch_size()
        && let Some(batch) = rest.try_next().await?
    {
        rows += batch.num_rows();
        held.push(Ok(batch));
    }
    Ok(stream::iter(held).chain(rest).boxed())
}

impl PartitionStream for Attempts {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = stream::once(self.clone().run(task)).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}

impl fmt::Debug for Rerunner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Rerunner").field(&self.inner).finish()
    }
}

impl fmt::Debug for Attempts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Attempts").field(&self.query).finish()
    }
}
