//! The table through which a count enters a plan that another planner makes.

use std::fmt;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, TableScanBuilder, TableType};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::future::try_join_all;

use super::choice::{Choice, can_replan, choose};
use super::contenders::{InSession, Parts, StockAggregate};
use super::planned::{PlannedTable, scan_as};
use super::rewriter::Rewriter;
use super::shared_scans::share_scans;
use crate::exec::{
    ChoiceExec, Contenders, FallbackExec, First, Loss, Risks, SharpCountExec, Standby, Successor, Watch,
};
use crate::identity::reads_work_table;
use crate::placement::{is_coordinator, is_spread};
use crate::recognize::{Failures, Producer, Recognized, Rival, has_candidate, may_fail};
use crate::relational::{lower, split_off_linear};

/// Stands for an aggregate that has been recognised.
pub struct CountTable {
    rewriter: Rewriter,
    aggregate: Aggregate,
    recognized: Recognized,
    state: OnceLock<Arc<SessionState>>,
}

impl CountTable {
    pub fn scan(rewriter: Rewriter, aggregate: &Aggregate, recognized: Recognized) -> Result<LogicalPlan> {
        let name = rewriter.name_for(aggregate);
        let table = Self { rewriter, aggregate: aggregate.clone(), recognized, state: OnceLock::new() };
        scan_as(name, table, &aggregate.schema)
    }

    fn stock(&self) -> StockAggregate {
        StockAggregate::new(&self.rewriter, &self.aggregate, &self.recognized)
    }

    fn contenders(&self, session: &dyn Session) -> Option<Arc<dyn Contenders>> {
        Some(Arc::new(InSession(self.stock(), self.state(session)?)))
    }

    /// The session, for plans that are made later. To copy it takes a while, so they share one.
    fn state(&self, session: &dyn Session) -> Option<Arc<SessionState>> {
        let state = session.as_any().downcast_ref::<SessionState>()?;
        Some(Arc::clone(self.state.get_or_init(|| Arc::new(state.clone()))))
    }

    fn successor(&self, count: &SharpCountExec, contenders: &Arc<dyn Contenders>) -> Option<Arc<Successor>> {
        let mut successor = Successor::new(Arc::clone(contenders), count.job.contest.clone()?);
        // Counts within the inputs would be planned twice at each level.
        if !self.recognized.inputs.iter().any(has_candidate) {
            successor.draft(&count.job.spec);
        }
        Some(Arc::new(successor))
    }

    /// The stock plan under watch, unless somebody asks to see the count.
    async fn stock_first(&self, loss: Option<Loss>, session: &dyn Session) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if self.rewriter.is_explained {
            return Ok(None);
        }
        let watch = Watch::new(session.config().batch_size());
        let plan = self.stock().watched(&[], session.config().target_partitions(), &watch)?;
        let plan = self.rewriter.plan_as_is(&plan, session).await.ok().filter(|own| !own.boundedness().is_unbounded());
        let choice = |(plan, contenders)| ChoiceExec::new(plan, First::Watched(watch, loss), contenders, None);
        Ok(plan.zip(self.contenders(session)).map(|own| Arc::new(choice(own)) as _))
    }

    /// The sources, rewritten. Relational steps above them are aggregates over joins too, and must be left as they are.
    fn sources(&self) -> Result<Vec<LogicalPlan>> {
        self.recognized.inputs.iter().map(|source| self.rewriter.rewrite(source.clone())).collect()
    }

    /// `count` with the parts of width 1 done beforehand by stock operators, which a cluster can shuffle.
    async fn without_linear_parts(&self, count: SharpCountExec, session: &dyn Session) -> Result<SharpCountExec> {
        let large: Vec<_> = count.children().iter().map(|input| is_spread(input, session.config())).collect();
        // Stock operators would find the flags of an outer join pair by pair, and a message holds 64 bits.
        if !large.contains(&true) || self.recognized.plan.flags().next().is_some() || self.recognized.is_wide() {
            return Ok(count);
        }
        let (spec, sources) = split_off_linear(&self.recognized, &self.sources()?, &count.job.spec, &large)?;
        let inputs = try_join_all(sources.iter().map(|source| self.rewriter.plan_as_is(source, session))).await?;
        Ok(SharpCountExec::new(count.job.with_inputs(Arc::new(spec), inputs)))
    }

    async fn counted(&self, count: SharpCountExec, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let producer = if count.job.spec.whole { Producer::Whole } else { Producer::Parts };
        let rows =
            TableScanBuilder::new("rows", provider_as_source(Arc::new(PlannedTable(Arc::new(count))))).build()?;
        let finish = self.recognized.finish.plan(LogicalPlan::TableScan(rows), producer)?;
        // Its own aggregation is no count to be rewritten, though a subquery in it may have one.
        let rewrite = |subquery| self.rewriter.rewrite(subquery).map(Transformed::yes);
        let finish = finish.transform_up(|plan| plan.map_subqueries(rewrite))?.data;
        let plan = self.rewriter.plan_as_is(&finish, session).await?;
        if producer == Producer::Whole { in_one_phase(plan) } else { Ok(plan) }
    }

    /// `plan`, with others standing by if they may succeed where it fails. A coordinator sees to this itself.
    fn with_fallback(
        &self,
        mut plan: Arc<dyn ExecutionPlan>,
        memory: bool,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let stock = LogicalPlan::Aggregate(self.aggregate.clone());
        if is_coordinator(session.config()) || reads_work_table(&stock) {
            return Ok(plan);
        }
        let stand_by = |plan: Arc<dyn ExecutionPlan>, risks, other| -> Arc<dyn ExecutionPlan> {
            let Some(state) = self.state(session) else { return plan };
            Arc::new(FallbackExec::new(plan, risks, Arc::clone(&self.rewriter.inner), other, state))
        };
        let mut risks = Risks { memory, values: may_fail(&stock) };
        if self.recognized.failures == Failures::Risked {
            let mut cautious = self.rewriter.clone();
            cautious.failures = Failures::Avoided;
            plan = stand_by(
                plan,
                Risks { memory: false, values: true },
                (Standby::Cautious, cautious.rewrite(stock.clone())?),
            );
            risks.values = false;
        }
        Ok(if risks.memory || risks.values { stand_by(plan, risks, (Standby::Stock, stock)) } else { plan })
    }
}

/// Makes the aggregation above a count a single one. Each task gives a group once, so a partial phase has nothing to merge.
fn in_one_phase(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let combine = |plan: Arc<dyn ExecutionPlan>| {
        let last = plan.downcast_ref::<AggregateExec>();
        let Some((last, first)) = last.and_then(|last| Some((last, last.input().downcast_ref::<AggregateExec>()?)))
        else {
            let next = if plan.is::<SharpCountExec>() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
            return Ok(Transformed::new(plan, false, next));
        };
        let mode = match (first.mode(), last.mode()) {
            (AggregateMode::Partial, AggregateMode::Final) => AggregateMode::Single,
            (AggregateMode::Partial, AggregateMode::FinalPartitioned) => AggregateMode::SinglePartitioned,
            _ => return Ok(Transformed::no(plan)),
        };
        if first.group_expr().has_grouping_set() {
            return Ok(Transformed::no(plan));
        }
        let (groups, calls, filters) =
            (first.group_expr().clone(), first.aggr_expr().to_vec(), first.filter_expr().to_vec());
        let single =
            AggregateExec::try_new(mode, groups, calls, filters, Arc::clone(first.input()), first.input_schema())?;
        Ok(Transformed::new(Arc::new(single) as _, true, TreeNodeRecursion::Stop))
    };
    Ok(plan.transform_down(combine)?.data)
}

#[async_trait]
impl TableProvider for CountTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.aggregate.schema.inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let is_first = matches!(self.recognized.rival, Rival::GoesFirst) && can_replan(&self.recognized, session);
        if is_first && let Some(plan) = self.stock_first(None, session).await? {
            return Ok(plan);
        }
        let (choice, mut count) = choose(&self.rewriter, &self.recognized, session).await?;
        if let Some(loss) = choice.foreseen_loss()
            && let Some(plan) = self.stock_first(Some(loss), session).await?
        {
            return Ok(plan);
        }
        let is_limited = !count.job.spec.whole;
        let plan = match choice {
            Choice::Stock(reason) => {
                tracing::debug!(reason, "left to DataFusion");
                return self.rewriter.plan_as_is(&self.stock().plan(&Parts::default())?, session).await;
            }
            Choice::Relational(_) => {
                let plan = lower(&self.recognized, &self.sources()?, &count.job.spec)?;
                self.rewriter.plan_as_is(&plan, session).await?
            }
            Choice::Count(_) if count.job.spec.shared => {
                self.counted(self.without_linear_parts(count, session).await?, session).await?
            }
            Choice::Count(_) if count.job.spec.on_cluster => self.counted(count, session).await?,
            Choice::Count(first) => {
                let rows = count.job.spec.rows.iter().copied().max().flatten();
                let contenders = first.as_ref().and_then(|_| self.contenders(session));
                count.job.successor = contenders.as_ref().and_then(|own| self.successor(&count, own));
                let count = share_scans(count, &self.recognized.inputs, &self.rewriter, session).await?;
                let plan = self.counted(count, session).await?;
                match first.zip(contenders) {
                    Some((first, contenders)) => Arc::new(ChoiceExec::new(plan, first, contenders, rows)),
                    None => plan,
                }
            }
        };
        self.with_fallback(plan, is_limited, session)
    }
}

impl fmt::Debug for CountTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CountTable").field(&self.recognized.plan).finish()
    }
}
