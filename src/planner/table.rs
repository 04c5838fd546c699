//! The tables through which physical plans of ours enter a plan that another planner makes.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, TableScan, TableScanBuilder, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::try_join_all;

use super::Rewriter;
use super::choice::{Choice, choose};
use crate::exec::{FallbackExec, SharpCountExec};
use crate::recognize::{Recognized, reads_work_table};
use crate::relational;

/// Stands for an aggregate that has been recognised.
pub struct CountTable {
    rewriter: Rewriter,
    aggregate: Aggregate,
    recognized: Recognized,
}

impl CountTable {
    pub fn scan(rewriter: Rewriter, aggregate: &Aggregate, recognized: Recognized) -> Result<LogicalPlan> {
        let table = Self { rewriter, aggregate: aggregate.clone(), recognized };
        let (schema, source) = (Arc::clone(&aggregate.schema), provider_as_source(Arc::new(table)));
        // Built without columns, since those of an aggregate may share a name once they share a qualifier.
        let scan = TableScanBuilder::new("sharpcq", source).with_projection(Some(vec![])).build()?;
        Ok(LogicalPlan::TableScan(TableScan { projection: None, projected_schema: schema, ..scan }))
    }

    async fn stock(&self, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let aggregate = LogicalPlan::Aggregate(self.aggregate.clone());
        let plan = aggregate.map_children(|input| self.rewriter.rewrite(input).map(Transformed::yes))?.data;
        self.rewriter.plan_as_is(&plan, session).await
    }

    /// The sources, rewritten. Relational steps above them are aggregates over joins too, and must be left as they are.
    fn sources(&self) -> Result<Vec<LogicalPlan>> {
        self.recognized.inputs.iter().map(|source| self.rewriter.rewrite(source.clone())).collect()
    }

    /// `count` with the parts of width 1 done beforehand by stock operators, which a cluster can shuffle.
    async fn peeled(&self, count: SharpCountExec, session: &dyn Session) -> Result<SharpCountExec> {
        let (spec, sources) = relational::peel(&self.recognized, &self.sources()?, &count.spec)?;
        let inputs = try_join_all(sources.iter().map(|source| self.rewriter.plan_as_is(source, session))).await?;
        Ok(SharpCountExec::new(Arc::new(spec), count.exprs.clone(), inputs, count.schema()))
    }

    async fn counted(&self, count: SharpCountExec, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let shared = count.spec.shared;
        let rows = TableScanBuilder::new("rows", provider_as_source(Arc::new(Planned(Arc::new(count))))).build()?;
        let finish = self.recognized.finish.plan(LogicalPlan::TableScan(rows), false)?;
        let plan = self.rewriter.plan_as_is(&finish, session).await?;
        let stock = LogicalPlan::Aggregate(self.aggregate.clone());
        if matches!(session.runtime_env().memory_pool.memory_limit(), MemoryLimit::Infinite)
            || shared
            || reads_work_table(&stock)
        {
            return Ok(plan);
        }
        Ok(Arc::new(FallbackExec::new(plan, self.rewriter.plan_as_is(&stock, session).await?)))
    }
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
        match choose(&self.rewriter, &self.recognized, session).await? {
            (Choice::Stock(reason), _) => {
                tracing::debug!(reason, "left to DataFusion");
                self.stock(session).await
            }
            (Choice::Relational(_), count) => {
                let plan = relational::plan(&self.recognized, &self.sources()?, &count.spec)?;
                self.rewriter.plan_as_is(&plan, session).await
            }
            (Choice::Count, count) if count.spec.shared => {
                self.counted(self.peeled(count, session).await?, session).await
            }
            (Choice::Count, count) => self.counted(count, session).await,
        }
    }
}

impl fmt::Debug for CountTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CountTable").field(&self.recognized.plan).finish()
    }
}

/// Stands for a physical plan that exists already.
#[derive(Debug)]
struct Planned(Arc<dyn ExecutionPlan>);

#[async_trait]
impl TableProvider for Planned {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::clone(&self.0))
    }
}
