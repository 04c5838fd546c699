//! Keeps a promise: the count is never much slower than the stock plan.
//!
//! The count starts, and gives up if it [weighs itself](super::weigh) and loses. The stock plan then runs on what was
//! loaded, [under watch](super::watch). Should its joins multiply rows after all, the count runs to its end.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::{TryStreamExt, stream};

use super::replay::Kept;
use super::started::{Started, one_partition, start};
use super::watch::{Watch, Watched};
use super::weigh::{Handover, Loss};

/// Plans the rows of an aggregate while its statement runs.
#[async_trait]
pub trait Contenders: fmt::Debug + Send + Sync {
    /// The stock plan. `loaded` has the rows of some sources.
    async fn stock(&self, loaded: &[Option<Kept>]) -> Result<Watched>;

    /// A count that does not give up.
    async fn count(&self) -> Result<Arc<dyn ExecutionPlan>>;

    /// Whether the count leaves joins to DataFusion.
    fn has_shared_joins(&self) -> bool;

    /// The pairs of rows that those joins visit.
    async fn shared_pairs(&self, context: Arc<TaskContext>) -> Result<usize>;
}

/// The plan that starts.
#[derive(Clone, Debug)]
pub enum First {
    Count,
    /// The stock plan, though the operator's child is the count. With the count's loss, if that was foreseen.
    Stock(Option<Loss>),
    /// The operator's child, which is the stock plan under this watch. The count is planned only if it is needed.
    Watched(Arc<Watch>, Option<Loss>),
}

#[derive(Clone)]
pub struct ChoiceExec {
    child: Arc<dyn ExecutionPlan>,
    first: First,
    contenders: Arc<dyn Contenders>,
    /// Those of the largest input, which is DataFusion's own guess for the groups of an aggregate.
    rows: Option<usize>,
    /// The plan that ran in the count's place, and why.
    ran: Arc<Mutex<Option<Ran>>>,
    properties: Arc<PlanProperties>,
}

struct Ran(Arc<dyn ExecutionPlan>, String);

impl ChoiceExec {
    pub fn new(
        child: Arc<dyn ExecutionPlan>,
        first: First,
        contenders: Arc<dyn Contenders>,
        rows: Option<usize>,
    ) -> Self {
        Self { properties: one_partition(child.schema()), child, first, contenders, rows, ran: Arc::default() }
    }

    async fn choose(self, context: Arc<TaskContext>) -> Result<Started> {
        let (stock, loss) = match &self.first {
            First::Watched(watch, loss) => {
                (Ok(Watched { plan: Arc::clone(&self.child), watch: Arc::clone(watch) }), *loss)
            }
            First::Stock(loss) => (self.contenders.stock(&[]).await, *loss),
            First::Count => {
                let error = match start(Arc::clone(&self.child), &context).await {
                    Ok(rows) => return Ok(rows),
                    Err(error) => error,
                };
                let Some(Handover { verdict, stock }) = Handover::of(&error) else { return Err(error) };
                (Ok(stock.clone()), Some(*verdict))
            }
        };
        match stock.and_then(|Watched { plan, watch }| Ok((watch.plan(plan)?, watch))) {
            Ok((stock, watch)) => {
                watch.expect(loss.and_then(|loss| loss.joined).map_or(0, |rows| rows as usize));
                let _patience = self.contenders.has_shared_joins().then(|| {
                    let (contenders, context) = (Arc::clone(&self.contenders), Arc::clone(&context));
                    let pairs = async move { contenders.shared_pairs(context).await.unwrap_or(0) };
                    SpawnedTask::spawn(watch.be_patient(pairs))
                });
                let outcome = start(Arc::clone(&stock), &context).await;
                if watch.release() && outcome.is_ok() {
                    let reason = loss.map_or("its joins multiplied no rows".into(), |loss| loss.to_string());
                    self.note(stock, format!("the stock plan ran: {reason}"));
                    return outcome;
                }
            }
            Err(error) => tracing::debug!(%error, "the stock plan cannot be made"),
        }
        // A child that weighs itself could give up once more.
        if matches!(self.first, First::Stock(None)) {
            return start(self.child, &context).await;
        }
        let count = self.contenders.count().await?;
        self.note(Arc::clone(&count), "the stock plan multiplied rows or failed, so the count ran again".into());
        start(count, &context).await
    }

    fn note(&self, plan: Arc<dyn ExecutionPlan>, reason: String) {
        *self.ran.lock().unwrap_or_else(PoisonError::into_inner) = Some(Ran(plan, reason));
    }
}

impl fmt::Debug for ChoiceExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ChoiceExec").field("child", &self.child).field("first", &self.first).finish_non_exhaustive()
    }
}

impl DisplayAs for ChoiceExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let name = if format == DisplayFormatType::TreeRender { "" } else { "SharpChoiceExec: " };
        match (&*self.ran.lock().unwrap_or_else(PoisonError::into_inner), &self.first) {
            (Some(Ran(plan, reason)), _) => {
                writeln!(f, "{name}{reason}")?;
                let plan = DisplayableExecutionPlan::with_metrics(plan.as_ref()).indent(false).to_string();
                plan.lines().try_for_each(|line| writeln!(f, "  │ {line}"))?;
                write!(f, "  │ end")
            }
            (None, First::Count) => write!(f, "{name}the stock plan takes over if keys seldom repeat"),
            (None, _) => write!(f, "{name}the stock plan runs first, until a join multiplies rows"),
        }
    }
}

impl ExecutionPlan for ChoiceExec {
    fn name(&self) -> &str {
        "SharpChoiceExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.child]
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
        Ok(Arc::new(Self::new(Arc::clone(&children[0]), self.first.clone(), Arc::clone(&self.contenders), self.rows)))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = stream::once(self.clone().choose(context)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let rows = inputs[0].num_rows.get_value().copied().or(self.rows);
        let num_rows = rows.map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(Statistics { num_rows, ..Statistics::new_unknown(&self.schema()) }))
    }
}
