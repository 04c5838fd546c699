//! The plans that can take the place of a count while its statement runs.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Aggregate, Join, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;

use super::planned::{PlannedTable, scan_as};
use super::rewriter::Rewriter;
use crate::exec::{Contenders, Kept, ReplayExec, Watch};
use crate::identity::is_same_plan;
use crate::recognize::{Recognized, Reuse, Rival, Top, is_distinct};

/// An aggregate as DataFusion would run it.
pub struct StockAggregate {
    rewriter: Rewriter,
    aggregate: Aggregate,
    is_stacked: bool,
    top: Option<Top>,
    reuse: Vec<Reuse>,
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
        Self { rewriter: rewriter.clone(), aggregate: aggregate.clone(), is_stacked, top, reuse }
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

pub struct InSession(pub StockAggregate, pub SessionState);

#[async_trait]
impl Contenders for InSession {
    async fn stock(&self, loaded: &[Option<Kept>], watch: &Arc<Watch>) -> Result<Arc<dyn ExecutionPlan>> {
        let Self(stock, state) = self;
        let plan = stock.plan(&Parts { loaded, partitions: state.config().target_partitions(), watch: Some(watch) })?;
        let plan = stock.top.iter().try_fold(plan, |plan, top| top.of(plan))?;
        stock.rewriter.inner.create_physical_plan(&plan, state).await
    }

    async fn count(&self) -> Result<Arc<dyn ExecutionPlan>> {
        let Self(stock, state) = self;
        let mut rewriter = stock.rewriter.clone();
        rewriter.has_rival = false;
        rewriter
            .inner
            .create_physical_plan(&rewriter.rewrite(LogicalPlan::Aggregate(stock.aggregate.clone()))?, state)
            .await
    }
}
