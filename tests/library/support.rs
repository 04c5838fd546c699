use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use datafusion_sharpcq::{SharpCqContextExt, resolve_shared_columns};

pub const STRATEGIES: [&str; 4] = ["auto", "structural", "hybrid", "relational"];

pub fn session() -> SessionContext {
    SessionContext::new_with_config(SessionConfig::new().with_target_partitions(3).with_information_schema(true))
        .enable_sharpcq()
}

/// What `ctx.sql` gives, with the shared columns of `USING` resolved.
pub async fn frame(ctx: &SessionContext, sql: &str) -> Result<DataFrame> {
    let state = ctx.state();
    let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
    ctx.execute_logical_plan(state.statement_to_plan(resolve_shared_columns(&state, statement).await).await?).await
}

/// Runs each statement of a script.
pub async fn run(ctx: &SessionContext, script: &str) {
    for statement in script.split(';').filter(|statement| !statement.trim().is_empty()) {
        rows(ctx, statement).await.unwrap_or_else(|error| panic!("{statement}: {error}"));
    }
}

pub fn cells(batches: &[RecordBatch]) -> Result<Vec<Vec<String>>> {
    let (options, mut rows) = (FormatOptions::new().with_null("NULL"), vec![]);
    for batch in batches {
        let columns = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        rows.extend((0..batch.num_rows()).map(|row| columns.iter().map(|c| c.value(row).to_string()).collect()));
    }
    Ok(rows)
}

/// The rows of a query, sorted, each with spaces between its values.
pub async fn rows(ctx: &SessionContext, sql: &str) -> Result<Vec<String>> {
    let mut rows: Vec<String> = cells(&ctx.sql(sql).await?.collect().await?)?.iter().map(|row| row.join(" ")).collect();
    rows.sort();
    Ok(rows)
}

/// The same as text, for EXPLAIN.
pub async fn text(ctx: &SessionContext, sql: &str) -> String {
    rows(ctx, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}")).join("\n")
}

pub async fn physical_plan(ctx: &SessionContext, sql: &str) -> Result<String> {
    let plans = cells(&frame(ctx, sql).await?.explain(false, false)?.collect().await?)?;
    Ok(plans.into_iter().filter(|row| row[0].starts_with("physical_plan")).flatten().collect())
}

/// The rows that DataFusion gives by its own plan.
pub async fn stock_rows(ctx: &SessionContext, sql: &str) -> Vec<String> {
    run(ctx, "SET sharpcq.enabled = false").await;
    let rows = rows(ctx, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    run(ctx, "SET sharpcq.enabled = true").await;
    rows
}

/// Creates `name(src, dst)` with scattered edges between `vertices` vertices.
pub async fn graph(ctx: &SessionContext, name: &str, vertices: usize, edges: usize) {
    let ends = format!("value * 7919 % {vertices} AS src, (value * value / 7 + value) % 1000003 % {vertices} AS dst");
    run(ctx, &format!("CREATE TABLE {name} AS SELECT {ends} FROM range({edges})")).await;
}

/// The rows of a log: `id`, a `person` of whom the first is far busier than the rest, a `kind`, the time `at`, and `score`.
pub fn log(people: usize, rows: usize) -> String {
    let person = format!("CASE WHEN value % 16 = 0 THEN 0 ELSE value * 7919 % {people} END");
    let seconds = "NULLIF((value * value / 7 + value * 613) % 1000003, 620) + 1767225600";
    let rest = format!("value % 3 AS kind, to_timestamp_seconds({seconds}) AS at, value * 31 % 97 AS score");
    format!("SELECT value AS id, {person} AS person, {rest} FROM range({rows})")
}

/// Runs `sql`, and gives a metric of its topmost operator that has one of that name.
pub async fn metric(ctx: &SessionContext, sql: &str, name: &str) -> usize {
    let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    datafusion::physical_plan::collect(plan.clone(), ctx.task_ctx()).await.unwrap();
    let mut plans = std::iter::successors(Some(plan), |plan| plan.children().first().copied().cloned());
    plans.find_map(|plan| plan.metrics()?.sum_by_name(name)).unwrap().as_usize()
}
