//! How the plan that is chosen runs: on which rows, and for how long.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use itertools::Itertools;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::time::timeout;

use super::{analyzed, star, store};
use crate::support::{cells, run, session, stock_rows, text};

#[tokio::test(flavor = "multi_thread")]
async fn the_stock_plan_joins_loaded_rows_as_it_would_have() {
    for format in ["csv", "parquet"] {
        let (ctx, folder) = (star(1).await, tempfile::tempdir().unwrap());
        store(&ctx, "facts", format, folder.path()).await;
        store(&ctx, "kinds", format, folder.path()).await;
        let sql = "SELECT k, MAX(tag), MIN(y) FROM facts JOIN kinds USING (k) GROUP BY 1";
        let join = |plan: &str| plan.split("HashJoinExec").nth(1).unwrap().split(']').next().unwrap().to_owned();
        let plan = analyzed(&ctx, sql).await;
        assert!(plan.contains("SharpReplayExec"), "{plan}");
        run(&ctx, "SET sharpcq.enabled = false").await;
        assert_eq!(join(&plan), join(&text(&ctx, &format!("EXPLAIN {sql}")).await));
    }
}

/// Tells of each plan that takes over loaded rows.
#[derive(Debug)]
struct Takeovers(UnboundedSender<()>);

impl PhysicalOptimizerRule for Takeovers {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        if plan.exists(|own| Ok(own.name() == "SharpReplayExec"))? {
            self.0.send(()).ok();
        }
        Ok(plan)
    }

    fn name(&self) -> &str {
        "Takeovers"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_stock_plan_is_made_beforehand_for_the_first_execution() {
    let (ctx, folder) = (star(1).await, tempfile::tempdir().unwrap());
    store(&ctx, "kinds", "parquet", folder.path()).await;
    let sql = "SELECT y, MAX(tag), SUM(x) FROM facts JOIN kinds USING (k) GROUP BY 1";
    let (expected, (sender, mut planned)) = (stock_rows(&ctx, sql).await, unbounded_channel());
    let state = SessionStateBuilder::from(ctx.state()).with_physical_optimizer_rule(Arc::new(Takeovers(sender)));
    let ctx = SessionContext::new_with_state(state.build());
    let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    timeout(Duration::from_secs(60), planned.recv()).await.unwrap();
    for is_planned_anew in [false, true] {
        let batches = collect(reset_plan_states(Arc::clone(&plan)).unwrap(), ctx.task_ctx()).await.unwrap();
        assert_eq!(cells(&batches).unwrap().iter().map(|row| row.join(" ")).sorted().collect_vec(), expected);
        assert_eq!(planned.try_recv().is_ok(), is_planned_anew);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_stock_plan_takes_over_before_any_of_several_large_tables_is_read() {
    let (ctx, folder) = (star(1).await, tempfile::tempdir().unwrap());
    run(&ctx, "CREATE TABLE more AS SELECT * FROM facts").await;
    for table in ["facts", "more", "kinds"] {
        store(&ctx, table, "parquet", folder.path()).await;
    }
    let branch = |table, condition| format!("SELECT y, tag, x FROM {table} JOIN kinds USING (k) WHERE {condition}");
    let both = format!("{} UNION ALL {}", branch("facts", "y < 6"), branch("more", "y > 2"));
    let plan = analyzed(&ctx, &format!("SELECT y, MAX(tag), SUM(x) FROM ({both}) GROUP BY 1")).await;
    let replayed = plan.split("SharpReplayExec: rows=").skip(1).map(|rest| rest.split(',').next().unwrap());
    assert_eq!(replayed.collect_vec(), ["1334", "1332"], "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_counted_beside_an_empty_table() {
    let ctx = session();
    run(&ctx, "CREATE TABLE t AS SELECT value % 50 AS a, value % 70 AS b FROM range(1000)").await;
    run(&ctx, "CREATE TABLE u AS SELECT * FROM t; CREATE TABLE v AS SELECT * FROM t").await;
    run(&ctx, "SET sharpcq.strategy = 'structural'").await;
    for (join, has_rows) in [("JOIN", false), ("LEFT JOIN", true)] {
        let rows = format!("t JOIN u ON t.a = u.a {join} v ON v.b = u.b AND v.a % 2 = 2");
        let plan = analyzed(&ctx, &format!("SELECT t.b, COUNT(DISTINCT v.a), COUNT(*) FROM {rows} GROUP BY 1")).await;
        let bags = plan.lines().filter(|line| line.contains(", rows=")).collect_vec();
        assert!(!bags.is_empty(), "{plan}");
        assert_eq!(bags.iter().any(|bag| !bag.contains(", rows=0,")), has_rows, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_with_computed_columns_waits_for_one_of_about_its_size() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    // Statistics have a fifth of the lines pass.
    for (table, rows) in [("orders", 100_000), ("lines", 300_000), ("more_lines", 900_000)] {
        let columns = "value % 100000 * 9 AS k, value % 7 AS x, 'a tag of ' || value AS tag";
        run(&ctx, &format!("CREATE TABLE {table} AS SELECT {columns} FROM range({rows})")).await;
        store(&ctx, table, "parquet", folder.path()).await;
    }
    for lines in ["lines", "more_lines"] {
        let rows = format!("orders o JOIN {lines} l USING (k) WHERE l.tag LIKE '%7777%'");
        let sql = format!("EXPLAIN ANALYZE SELECT o.x, COUNT(DISTINCT upper(o.tag)), COUNT(*) FROM {rows} GROUP BY 1");
        let plan = text(&ctx, &sql).await;
        assert!(plan.contains("the stock plan ran"), "{plan}");
        assert_eq!(plan.matches("SharpReplayExec").count(), 1, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_groups_are_sorted_on_all_threads() {
    for repeats in [1, 20] {
        let ctx = star(repeats).await;
        let sql = "SELECT tag, SUM(x) FROM facts JOIN kinds USING (k) GROUP BY 1 ORDER BY 2 DESC, 1";
        assert!(text(&ctx, &format!("EXPLAIN {sql}")).await.contains("preserve_partitioning=[true]"));
        let in_order = async || cells(&ctx.sql(sql).await.unwrap().collect().await.unwrap()).unwrap();
        let ours = in_order().await;
        run(&ctx, "SET sharpcq.enabled = false").await;
        assert_eq!(ours, in_order().await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_stops_the_stock_plan_early_unless_there_are_too_few_rows() {
    let ctx = star(20).await;
    for (column, is_stock) in [("tag", true), ("x", false)] {
        let sql =
            format!("SELECT COUNT(*) FROM (SELECT DISTINCT {column}, y > 99 FROM facts JOIN kinds USING (k) LIMIT 10)");
        let plan = analyzed(&ctx, &sql).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
        assert_eq!(plan.contains("passes="), !is_stock, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_the_sample_misses_brings_the_count_back() {
    let ctx = session();
    // One id in 60,000 repeats, and every fact has it.
    run(&ctx, "CREATE TABLE kinds AS SELECT greatest(value, 15) * 1000000007 AS k, value % 9 AS y FROM range(60000)")
        .await;
    run(&ctx, "CREATE TABLE facts AS SELECT 15 * 1000000007 AS k, 'tag ' || (value % 30) AS tag FROM range(200000)")
        .await;
    let plan = analyzed(&ctx, "SELECT y, MAX(tag), COUNT(*) FROM facts JOIN kinds USING (k) GROUP BY 1").await;
    assert!(plan.contains("the count ran again"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_stock_plan_may_visit_the_pairs_that_the_count_would() {
    for (distinct, is_stock) in [(2000, true), (2, false)] {
        let ctx = session();
        let stays = format!("value % 2 AS k, value % {distinct} AS x, value % 7 AS y FROM range(2000)");
        let visits = "value % 2 AS k, value AS x FROM range(2000)";
        run(&ctx, &format!("CREATE TABLE stays AS SELECT {stays}; CREATE TABLE visits AS SELECT {visits}")).await;
        let sql = "SELECT y, COUNT(*) FROM stays s LEFT JOIN visits v ON v.k = s.k AND v.x <> s.x GROUP BY 1";
        let plan = analyzed(&ctx, sql).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_number_of_outer_joins_may_read_two_earlier_tables() {
    const JOINS: u32 = 12;
    let ctx = session();
    run(&ctx, "CREATE TABLE t AS SELECT value % 3 AS a, value % 3 AS b FROM range(30)").await;
    let join = |n| format!(" LEFT JOIN t t{n} ON t{n}.a = t{}.b AND t{n}.b + 1 = t0.a + 1 AND t0.b < 2", n - 1);
    let sql = format!("SELECT COUNT(*), COUNT(t{JOINS}.b) FROM t t0{}", (1..=JOINS).map(join).collect::<String>());
    let matched = 20 * 10_u64.pow(JOINS);
    assert_eq!(text(&ctx, &sql).await, format!("{} {matched}", matched + 10));
}
