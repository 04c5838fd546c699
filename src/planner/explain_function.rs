//! `sharpcq_explain('SELECT …')`: a row for each counting query in a statement.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_planner::DefaultPhysicalPlanner;

use super::choice::{Choice, choose};
use super::query_planner::SharpPlanner;
use super::rewriter::optimized;
use crate::config::Settings;
use crate::exec::{SharpCountExec, analyze};
use crate::explain::{Row, SCHEMA, Verdict, to_batch};
use crate::identity::reads_work_table;
use crate::plan::Spec;
use crate::recognize::{Declined, Failures, Floats, Limited};
use crate::relational::to_sql;

#[derive(Debug)]
pub struct ExplainFunction(pub SharpPlanner);

impl ExplainFunction {
    pub const NAME: &str = "sharpcq_explain";
}

impl TableFunctionImpl for ExplainFunction {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let sql = if let [Expr::Literal(value, _)] = args.exprs() { value.try_as_str().flatten() } else { None };
        match sql {
            Some(sql) => Ok(Arc::new(Statement { planner: self.0.clone(), sql: sql.into() })),
            None => plan_err!("sharpcq_explain takes one argument: a SQL statement in quotes"),
        }
    }
}

#[derive(Debug)]
struct Statement {
    planner: SharpPlanner,
    sql: String,
}

#[async_trait]
impl TableProvider for Statement {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&SCHEMA)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let state = session.as_any().downcast_ref::<SessionState>();
        let state = state.ok_or_else(|| plan_datafusion_err!("sharpcq_explain needs a session that can parse SQL"))?;
        let plan = optimized(state, &self.sql).await?;
        let analysis = Arc::new(Explanation { planner: self.planner.clone(), state: state.clone(), plan });
        StreamingTable::try_new(self.schema(), vec![analysis])?.scan(session, projection, &[], limit).await
    }
}

/// Reads data only when its rows are asked for.
#[derive(Clone, Debug)]
struct Explanation {
    planner: SharpPlanner,
    state: SessionState,
    plan: LogicalPlan,
}

impl PartitionStream for Explanation {
    fn schema(&self) -> &SchemaRef {
        &SCHEMA
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batch = futures::stream::once(self.clone().rows(context));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&SCHEMA), batch))
    }
}

impl Explanation {
    async fn rows(self, context: Arc<TaskContext>) -> Result<RecordBatch> {
        let (state, mut rows) = (&self.state, vec![]);
        let mut rewriter = self.planner.rewriter(&self.plan, state).await;
        let mut plans = VecDeque::from([(self.plan.clone(), rewriter.failures)]);
        while let Some((plan, failures)) = plans.pop_front() {
            rewriter.failures = failures;
            let (mut found, mut limited) = (vec![], Limited::default());
            plan.apply_with_subqueries(|plan| {
                let top = limited.enter(plan);
                let LogicalPlan::Aggregate(aggregate) = plan else { return Ok(TreeNodeRecursion::Continue) };
                let read = |floats| rewriter.recognize(aggregate, top.as_ref(), floats);
                let recognized = read(Floats::Bits).map(|own| (own, read(Floats::Plain).ok(), aggregate.clone()));
                let next = if recognized.is_ok() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue };
                // DataFusion makes two aggregates of one distinct count, and the inner one speaks for both.
                if recognized.is_ok() || !matches!(*aggregate.input, LogicalPlan::Aggregate(_)) {
                    found.push(recognized);
                }
                Ok(next)
            })?;
            for recognized in found {
                let (recognized, portable, aggregate) = match recognized {
                    Ok(recognized) => recognized,
                    Err(Declined(reason)) => {
                        rows.push(Row::unrecognized(reason));
                        continue;
                    }
                };
                let (choice, count) = choose(&rewriter, &recognized, state).await?;
                let foreseen = choice.foreseen_loss();
                let mut verdict = match choice {
                    _ if !Settings::of(state.config_options()).enabled => {
                        Verdict::Stock("sharpcq.enabled is false".into())
                    }
                    Choice::Stock(reason) => Verdict::Stock(reason),
                    Choice::Relational(reason) => Verdict::Relational(reason),
                    Choice::Count(_) => Verdict::Count,
                };
                let spec = Arc::clone(&count.job.spec);
                let sql = portable.and_then(|portable| {
                    let is_alike = portable.plan.sources == spec.plan.sources;
                    let rows = if is_alike { spec.rows.clone() } else { vec![None; portable.inputs.len()] };
                    to_sql(&portable, &Spec { plan: portable.plan.clone(), rows, last: None, ..Spec::clone(&spec) })
                        .ok()
                });
                let readable = !recognized.inputs.iter().any(reads_work_table) && count.is_bounded();
                let analyses = if readable {
                    analyze(self.optimize(count)?.job, Arc::clone(&context)).await
                } else {
                    Ok((vec![], None))
                };
                let (analyses, weighed) = match analyses {
                    // The count would run again too.
                    Err(_) if recognized.failures == Failures::Risked => {
                        plans.push_front((LogicalPlan::Aggregate(aggregate), Failures::Avoided));
                        continue;
                    }
                    other => other?,
                };
                if let (Verdict::Count, Some(weighed)) = (&verdict, foreseen.or(weighed)) {
                    verdict =
                        Verdict::Stock(format!("{weighed}; SET sharpcq.strategy = 'structural' counts all the same"));
                }
                let mut analyses = analyses.into_iter();
                rows.extend(
                    (0..spec.plan.tasks.len())
                        .map(|task| Row::new(&spec, task, &verdict, analyses.next(), sql.clone())),
                );
                plans.extend(recognized.inputs.into_iter().map(|input| (input, failures)));
            }
        }
        to_batch(&rows)
    }

    fn optimize(&self, count: SharpCountExec) -> Result<SharpCountExec> {
        let plan = DefaultPhysicalPlanner::default().optimize_physical_plan(Arc::new(count), &self.state, |_, _| {})?;
        let mut found = None;
        plan.apply(|plan| {
            found = plan.downcast_ref::<SharpCountExec>().cloned();
            Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })?;
        found.ok_or_else(|| plan_datafusion_err!("a physical optimiser rule removed the count"))
    }
}
