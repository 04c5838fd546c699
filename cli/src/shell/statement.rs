//! Runs one statement and prints its result as `datafusion-cli` does.

use std::sync::Arc;
use std::time::Instant;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::spill::get_record_batch_memory_size;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use datafusion_sharpcq::resolve_shared_columns;
use futures::{StreamExt, TryStreamExt, future, stream};

use super::spelling::respell;
use crate::progress::Progress;
use crate::stores::{WithStores, names_a_store};

/// Runs `sql`, and prints its result unless `silent`.
pub async fn run(ctx: &SessionContext, sql: &str, print: &PrintOptions, silent: bool) -> Result<()> {
    let progress = Arc::new(Progress::start("Running"));
    let mut sql = sql.to_owned();
    loop {
        let execution = Execution { ctx, progress: progress.clone(), print: print.clone(), silent };
        let Err(error) = execution.run(&sql).await else { return Ok(()) };
        sql = respell(&ctx.state(), &sql, &error).ok_or(error)?;
    }
}

struct Execution<'a> {
    ctx: &'a SessionContext,
    progress: Arc<Progress>,
    print: PrintOptions,
    silent: bool,
}

impl Execution<'_> {
    async fn run(mut self, sql: &str) -> Result<()> {
        let state = self.ctx.state();
        let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
        let start = Instant::now();
        let statement = resolve_shared_columns(&state, statement).await;
        if names_a_store(&statement) {
            // The spinner must be gone by the time that the result is printed.
            let to_print = &|result| {
                self.progress.pause();
                result
            };
            return WithStores { ctx: self.ctx, statement, functions: &[], to_print }.run(sql, &self.print).await;
        }

        let shows_settings =
            matches!(&statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::ShowVariable { .. }));
        let plan = state.statement_to_plan(statement).await?;
        let describes =
            matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_) | LogicalPlan::DescribeTable(_));
        if shows_settings || describes || self.print.format == PrintFormat::Json {
            self.print.maxrows = MaxRows::Unlimited;
        }

        let plan = self.ctx.execute_logical_plan(plan).await?.create_physical_plan().await?;
        let endless = plan.boundedness().is_unbounded();
        if endless && plan.pipeline_behavior() == EmissionType::Final {
            return plan_err!("this query needs the end of its input, but its input never ends");
        }
        let task = self.ctx.task_ctx();
        let batches = execute_stream(plan, task.clone())?;
        if self.silent {
            batches.try_for_each(|_| future::ok(())).await
        } else if endless || matches!(self.print.format, PrintFormat::Csv | PrintFormat::Tsv | PrintFormat::NdJson) {
            self.print_as_they_come(batches, &task, start).await
        } else {
            self.print_at_the_end(batches, &task, start).await
        }
    }

    async fn print_as_they_come(
        self,
        batches: SendableRecordBatchStream,
        task: &TaskContext,
        start: Instant,
    ) -> Result<()> {
        let schema = batches.schema();
        // The header is printed with the first batch, and only if that has rows.
        let mut batches = batches.try_filter(|batch| future::ready(batch.num_rows() > 0));
        let progress = self.progress;
        let batches = stream::poll_fn(move |context| {
            progress.resume();
            let polled = batches.poll_next_unpin(context);
            if polled.is_ready() {
                progress.pause();
            }
            polled
        });
        let batches = Box::pin(RecordBatchStreamAdapter::new(schema, batches));
        self.print.print_stream(batches, start, &task.session_config().options().format).await
    }

    /// Counts all rows, but keeps only those that will be shown, and one more to show that some are missing.
    async fn print_at_the_end(
        mut self,
        mut batches: SendableRecordBatchStream,
        task: &TaskContext,
        start: Instant,
    ) -> Result<()> {
        let reservation = MemoryConsumer::new("sharpcq result").register(task.memory_pool());
        let (mut kept, mut rows) = (Vec::new(), 0);
        while let Some(batch) = batches.try_next().await? {
            let beyond_limit = matches!(self.print.maxrows, MaxRows::Limited(limit) if rows > limit);
            rows += batch.num_rows();
            if !beyond_limit {
                reservation.try_grow(get_record_batch_memory_size(&batch))?;
                kept.push(batch);
            }
        }
        if self.print.format == PrintFormat::Automatic {
            self.print.format = PrintFormat::Table;
        }
        self.progress.pause();
        self.print.print_batches(batches.schema(), &kept, start, rows, &task.session_config().options().format)
    }
}
