//! The choice between the count and the stock plan, which is made while a statement runs.
//!
//! Samples are seeded, but take rows by their position. So a table has its rows in the same order in every run. The
//! scan of a large file still deals them out as it likes, so a verdict on one must not be close.

mod costs;
mod glimpses;
mod samples;
mod takeover;

use std::path::Path;

use datafusion::physical_plan::displayable;
use datafusion::prelude::SessionContext;

use crate::support::{rows, run, session, stock_rows, text};

/// 200,000 facts, and kinds whose scattered ids each occur `repeats` times.
async fn star(repeats: usize) -> SessionContext {
    let ctx = session();
    let facts = "value % 2000 * 1000000007 AS k, value % 7 AS x, value % 499 AS day, 'tag ' || (value % 30000) AS tag";
    let facts = format!("{facts} FROM range(200000)");
    let kinds = format!("value % 2000 * 1000000007 AS k, value % 9 AS y FROM range({})", 2000 * repeats);
    run(&ctx, &format!("CREATE TABLE facts AS SELECT {facts}; CREATE TABLE kinds AS SELECT {kinds}")).await;
    ctx
}

/// Moves a table from memory to a file in `folder`.
async fn store(ctx: &SessionContext, table: &str, format: &str, folder: &Path) {
    let path = folder.join(table).with_extension(format).display().to_string();
    // `COPY` writes the batches of several partitions as they arrive.
    let partitions = ctx.table(table).await.unwrap().collect_partitioned().await.unwrap();
    ctx.register_table("in_order", ctx.read_batches(partitions.concat()).unwrap().into_view()).unwrap();
    run(ctx, &format!("COPY in_order TO '{path}'; DROP VIEW in_order; DROP TABLE {table}")).await;
    run(ctx, &format!("CREATE EXTERNAL TABLE {table} STORED AS {format} LOCATION '{path}'")).await;
}

/// Whether the plan that would run has a count. That of `EXPLAIN` always does.
async fn plans_a_count(ctx: &SessionContext, sql: &str) -> bool {
    let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    displayable(plan.as_ref()).indent(false).to_string().contains("SharpCountExec")
}

async fn analyzed(ctx: &SessionContext, sql: &str) -> String {
    assert_eq!(rows(ctx, sql).await.unwrap(), stock_rows(ctx, sql).await, "{sql}");
    text(ctx, &format!("EXPLAIN ANALYZE {sql}")).await
}
