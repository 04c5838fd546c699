//! The plans that can take the place of a count while its statement runs.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::common::cast::as_int64_array;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Aggregate, Join, JoinType, LogicalPlan, lit};
use datafusion::physical_plan::{ExecutionPlan, collect};

use super::planned::{PlannedTable, scan_as};
use super::rewriter::Rewriter;
use crate::exec::{Contenders, Kept, ReplayExec, Watch, Watched};
use crate::identity::{is_distinct, is_same_plan};
use crate::recognize::{Recognized, Reuse, Rival, Top};

/// An aggregate as DataFusion would run it.
pub struct StockAggregate {
    rewriter: Rewriter,
    aggregate: Aggregate,
    is_stacked: bool,
    top: Option<Top>,
    reuse: Vec<Reuse>,
    /// The joins among the sources of the count, where the stock plan does not take those over.
    shared: Vec<Join>,
}

/// What is done to the parts of a stock plan.
#[derive(Default)]
pub struct Parts<'a> {
    loaded: &'a [Option<Kept>],
    partitions: usize,
    watch: Option<&'a Arc<Watch>>,
}

impl StockAggregate {
    pub fn new(rewriter: &Rewriter, aggregate: &Aggregate, recognized: &Recognized) -> Self {
        let reuse = if let Rival::Weighed(_, reuse) = &recognized.rival { reuse.clone() } else { vec![] };
        let (is_stacked, top) = (recognized.is_stacked, recognized.top.clone());
        let sources = recognized.inputs.iter().filter(|_| matches!(recognized.rival, Rival::GoesFirst));
        let shared = sources.filter_map(join_of).cloned().collect();
        Self { rewriter: rewriter.clone(), aggregate: aggregate.clone(), is_stacked, top, reuse, shared }
    }

    /// The rows that are read of the aggregate, with the conditions of its joins under `watch`.
    pub fn watched(&self, loaded: &[Option<Kept>], partitions: usize, watch: &Arc<Watch>) -> Result<LogicalPlan> {
        let plan = self.plan(&Parts { loaded, partitions, watch: Some(watch) })?;
        self.top.iter().try_fold(plan, |plan, top| top.of(plan))
    }

    /// The aggregates within its leaves are still rewritten.
    pub fn plan(&self, parts: &Parts) -> Result<LogicalPlan> {
        self.part(LogicalPlan::Aggregate(self.aggregate.clone()), 1 + usize::from(self.is_stacked), parts)
    }

    /// The first `own` operators of `plan` are the aggregate itself.
    #[recursive::recursive]
    fn part(&self, plan: LogicalPlan, own: usize, parts: &Parts) -> Result<LogicalPlan> {
        let loaded = |reuse: &Reuse| {
            let kept = parts.loaded.get(reuse.source.0)?.as_ref().filter(|_| is_same_plan(&reuse.plan, &plan))?;
            let rows = ReplayExec::new(kept, &reuse.columns, plan.schema().inner(), parts.partitions).ok()?;
            scan_as("loaded".into(), PlannedTable(Arc::new(rows)), plan.schema()).ok()
        };
        if let Some(scan) = self.reuse.iter().find_map(loaded) {
            return Ok(scan);
        }
        let plan = match plan {
            _ if own > 0 => plan,
            LogicalPlan::Join(join) => {
                let filter =
                    join.filter.map(|filter| parts.watch.into_iter().fold(filter, |own, watch| watch.condition(own)));
                LogicalPlan::Join(Join { filter, ..join })
            }
            LogicalPlan::Aggregate(ref aggregate) if is_distinct(aggregate) => plan,
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => plan,
            LogicalPlan::Union(_) | LogicalPlan::Unnest(_) => plan,
            leaf => return self.rewriter.rewrite(leaf),
        };
        let plan = plan.map_subqueries(|subquery| self.rewriter.rewrite(subquery).map(Transformed::yes))?.data;
        Ok(plan.map_children(|input| self.part(input, own.saturating_sub(1), parts).map(Transformed::yes))?.data)
    }
}

/// The join whose rows `source` has, if it can visit more pairs than it reads rows.
fn join_of(mut source: &LogicalPlan) -> Option<&Join> {
    while let LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) = source {
        source = source.inputs()[0];
    }
    let LogicalPlan::Join(join) = source else { return None };
    (join.filter.is_some() || join.join_type.is_outer()).then_some(join)
}

pub struct InSession(pub StockAggregate, pub Arc<SessionState>);

impl InSession {
    async fn counted(&self, aggregate: Aggregate) -> Result<Arc<dyn ExecutionPlan>> {
        let Self(stock, state) = self;
        let mut rewriter = stock.rewriter.clone();
        rewriter.has_rival = false;
        rewriter.inner.create_physical_plan(&rewriter.rewrite(LogicalPlan::Aggregate(aggregate))?, state.as_ref()).await
    }
}

impl fmt::Debug for InSession {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("InSession").finish_non_exhaustive()
    }
}

#[async_trait]
impl Contenders for InSession {
    async fn stock(&self, loaded: &[Option<Kept>]) -> Result<Watched> {
        let Self(stock, state) = self;
        let watch = Watch::new(state.config().batch_size());
        let plan = stock.watched(loaded, state.config().target_partitions(), &watch)?;
        Ok(Watched { plan: stock.rewriter.inner.create_physical_plan(&plan, state.as_ref()).await?, watch })
    }

    async fn count(&self) -> Result<Arc<dyn ExecutionPlan>> {
        self.counted(self.0.aggregate.clone()).await
    }

    fn has_shared_joins(&self) -> bool {
        !self.0.shared.is_empty()
    }

    async fn shared_pairs(&self, context: Arc<TaskContext>) -> Result<usize> {
        let mut total = 0_usize;
        for join in &self.0.shared {
            let on_keys = Join { filter: None, join_type: JoinType::Inner, null_aware: false, ..join.clone() };
            let pairs = Arc::new(LogicalPlan::Join(on_keys).recompute_schema()?);
            let plan = self.counted(Aggregate::try_new(pairs, vec![], vec![count(lit(1_i64))])?).await?;
            for batch in collect(plan, Arc::clone(&context)).await? {
                let counts = as_int64_array(batch.column(0))?.values().iter();
                total = counts.fold(total, |total, &own| total.saturating_add(own as usize));
            }
        }
        Ok(total)
    }
}
