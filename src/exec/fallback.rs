//! Keeps a promise: what the stock plan can finish is not failed.
//!
//! A hash join streams one of its inputs, whereas a count holds its share of all of them, so under a memory limit the
//! stock plan may fit where the count does not. And a count evaluates the expressions of an input on all its rows,
//! whereas the stock plan may never reach the row on which one fails.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs, execute_stream,
};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::host::is_out_of_memory;
use super::started::{one_partition, start};
use crate::functions::is_count_overflow;

/// Plans the same rows in another way. That takes time, and is seldom needed.
type Replan = Arc<dyn Fn() -> BoxFuture<'static, Result<Arc<dyn ExecutionPlan>>> + Send + Sync>;

/// The errors that another plan may not have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Risks {
    pub memory: bool,
    pub values: bool,
}

impl Risks {
    fn include(self, error: &DataFusionError) -> bool {
        use DataFusionError::{ArrowError, Execution, ExecutionJoin, Internal, NotImplemented};
        // Short of memory, a nested-loop join starts its input a second time, and a repartition there panics.
        let is_of_memory = is_out_of_memory(error) || matches!(error.find_root(), ExecutionJoin(_));
        // A function may refuse a type only once it is called. A filter in a Parquet scan blames the file.
        let is_of_value = matches!(error.find_root(), ArrowError(..) | Execution(_) | Internal(_) | NotImplemented(_))
            || error.to_string().contains("Error evaluating filter predicate");
        (self.memory && is_of_memory) || (self.values && is_of_value && !is_count_overflow(error))
    }
}

/// The plan that stands by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standby {
    /// If it fails too, the first error stands.
    Stock,
    /// A count in which the expressions that may fail wait for the join. Its errors are those of the statement.
    Cautious,
}

/// Gives the rows of its input, or those of another plan if the input fails before it has given any.
#[derive(Clone)]
pub struct FallbackExec {
    input: Arc<dyn ExecutionPlan>,
    pub risks: Risks,
    standby: Standby,
    replan: Replan,
    properties: Arc<PlanProperties>,
}

impl FallbackExec {
    /// The other plan is what `planner` makes of `other` in the session `state`.
    pub fn new(
        input: Arc<dyn ExecutionPlan>,
        risks: Risks,
        planner: Arc<dyn QueryPlanner + Send + Sync>,
        (standby, other): (Standby, LogicalPlan),
        state: Arc<SessionState>,
    ) -> Self {
        let needed = Arc::new((planner, other, state));
        let replan = move || {
            let needed = Arc::clone(&needed);
            async move { needed.0.create_physical_plan(&needed.1, needed.2.as_ref()).await }.boxed()
        };
        Self::with_replan(input, risks, standby, Arc::new(replan))
    }

    fn with_replan(input: Arc<dyn ExecutionPlan>, risks: Risks, standby: Standby, replan: Replan) -> Self {
        Self { properties: one_partition(input.schema()), input, risks, standby, replan }
    }
}

impl fmt::Debug for FallbackExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("FallbackExec").field("input", &self.input).field("risks", &self.risks).finish_non_exhaustive()
    }
}

impl DisplayAs for FallbackExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let name = if format == DisplayFormatType::TreeRender { "" } else { "SharpFallbackExec: " };
        let risks =
            [self.risks.memory.then_some("memory runs out"), self.risks.values.then_some("an expression fails")];
        let standby = match self.standby {
            Standby::Stock => "the stock plan runs",
            Standby::Cautious => "a count that joins first runs",
        };
        write!(f, "{name}{standby} if {}", risks.iter().flatten().join(" or "))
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
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::with_replan(Arc::clone(&children[0]), self.risks, self.standby, Arc::clone(&self.replan))))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Self { input, risks, standby, replan, .. } = self.clone();
        let chosen = stream::once(async move {
            match start(input, &context).await {
                Err(error) if risks.include(&error) => {
                    tracing::debug!(%error, ?standby, "running another plan");
                    let Ok(plan) = replan().await else { return Err(error) };
                    let error = Arc::new(error);
                    let reported =
                        move |own| if standby == Standby::Stock { DataFusionError::from(&error) } else { own };
                    Ok(execute_stream(plan, context)?.map_err(reported).boxed())
                }
                rows => rows,
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), chosen.try_flatten())))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let num_rows = inputs[0].num_rows.to_inexact();
        Ok(Arc::new(Statistics { num_rows, ..Statistics::new_unknown(&self.schema()) }))
    }
}
