//! The choice between the count and the stock plan, which is made while a statement runs.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, DictionaryArray, Int8Array, RecordBatch, StringViewArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::SessionContext;
use itertools::Itertools;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::time::timeout;

use crate::support::{cells, rows, run, session, stock_rows, text};

/// 200,000 facts, and kinds whose scattered ids each occur `repeats` times.
async fn star(repeats: usize) -> SessionContext {
    let ctx = session();
    let facts = "value % 2000 * 1000000007 AS k, value % 7 AS x, 'tag ' || (value % 30000) AS tag FROM range(200000)";
    let kinds = format!("value % 2000 * 1000000007 AS k, value % 9 AS y FROM range({})", 2000 * repeats);
    run(&ctx, &format!("CREATE TABLE facts AS SELECT {facts}; CREATE TABLE kinds AS SELECT {kinds}")).await;
    ctx
}

/// Moves a table from memory to a file in `folder`.
async fn store(ctx: &SessionContext, table: &str, format: &str, folder: &Path) {
    let path = folder.join(table).with_extension(format).display().to_string();
    run(ctx, &format!("COPY {table} TO '{path}'; DROP TABLE {table}")).await;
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

#[tokio::test(flavor = "multi_thread")]
async fn the_keys_of_the_small_side_decide() {
    let sql = "SELECT y, MAX(tag), SUM(x) FROM facts JOIN kinds USING (k) WHERE y > 1 GROUP BY 1";
    // The first tags all differ, so the count must repay ranking one for each fact.
    for (repeats, is_stock) in [(1, true), (20, false)] {
        let (ctx, folder) = (star(repeats).await, tempfile::tempdir().unwrap());
        store(&ctx, "kinds", "parquet", folder.path()).await;
        let plan = analyzed(&ctx, sql).await;
        assert_eq!(plan.contains("the stock plan ran: the joins give about 1.0 rows"), is_stock, "{plan}");
        // What was loaded is not filtered a second time.
        assert_eq!(plan.matches("FilterExec").count(), 1, "{plan}");
        let strategy = text(&ctx, &format!("SELECT DISTINCT strategy = 'stock' FROM sharpcq_explain('{sql}')")).await;
        assert_eq!(strategy, is_stock.to_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tables_in_memory_are_sampled_before_a_count_is_planned() {
    // Under the last condition, each key is left once.
    for (repeats, condition, is_stock) in [(1, "y > 1", true), (20, "y > 1", false), (9, "y = 1", true)] {
        let ctx = star(repeats).await;
        let sql = format!("SELECT y, MAX(tag), SUM(x) FROM facts JOIN kinds USING (k) WHERE {condition} GROUP BY 1");
        assert_eq!(plans_a_count(&ctx, &sql).await, !is_stock, "{sql}");
        let plan = analyzed(&ctx, &sql).await;
        assert_eq!(plan.contains("the stock plan ran: the joins give about 1.0 rows"), is_stock, "{plan}");
        let strategy = text(&ctx, &format!("SELECT DISTINCT strategy = 'stock' FROM sharpcq_explain('{sql}')")).await;
        assert_eq!(strategy, is_stock.to_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dictionaries_that_outgrow_their_keys_together_are_sampled() {
    let ctx = session();
    let batch = |first: usize| {
        let names = StringViewArray::from_iter_values((first..first + 100).map(|n| format!("name {n}")));
        let names: ArrayRef = Arc::new(DictionaryArray::new(Int8Array::from_iter_values(0..100), Arc::new(names)));
        RecordBatch::try_from_iter([("name", names)]).unwrap()
    };
    let batches = (0..200).map(|n| batch(n % 10 * 100)).collect_vec();
    ctx.register_table("t", Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap())).unwrap();
    run(&ctx, "SET datafusion.execution.batch_size = 100").await;
    assert_eq!(text(&ctx, "SELECT COUNT(*) FROM t a JOIN t b USING (name)").await, "400000");
}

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
async fn a_count_that_spares_only_a_small_table_is_weighed() {
    for (repeats, is_stock) in [(1, true), (20, false)] {
        let sql = "SELECT x, MAX(tag), MIN(k) FROM facts LEFT JOIN kinds USING (k) GROUP BY 1";
        let plan = analyzed(&star(repeats).await, sql).await;
        assert!(plan.contains("inputs=[facts]"), "{plan}");
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_for_each_of_many_groups_makes_the_stock_plan_lose() {
    for is_in_memory in [true, false] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let columns = "value % 7 AS x, 'a' || (value % 5) AS few, 'b' || (value % 3001) AS many, 'c' || value AS tag";
        run(&ctx, &format!("CREATE TABLE facts AS SELECT {columns} FROM range(200000)")).await;
        if !is_in_memory {
            store(&ctx, "facts", "parquet", folder.path()).await;
        }
        for (key, is_stock) in [("few", true), ("many", false)] {
            let sql = format!("SELECT x, {key}, COUNT(DISTINCT tag), COUNT(*) FROM facts GROUP BY 1, 2");
            let plan = analyzed(&ctx, &sql).await;
            assert!(plan.contains("SharpCountExec"), "{plan}");
            assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_stock_plan_is_charged_only_for_the_rows_that_pass_a_test() {
    let ctx = star(1).await;
    let cases = [("", "y < 9", false), ("", "k < 2e10", true), ("NOT", "k > 2e10", true), ("NOT", "k < 2e10", false)];
    for (negation, condition, is_stock) in cases {
        let test = format!("{negation} EXISTS (SELECT 1 FROM kinds WHERE kinds.k = facts.k AND {condition})");
        let sql =
            format!("SELECT x, COUNT(DISTINCT tag), COUNT(DISTINCT tag || 'x') FROM facts WHERE {test} GROUP BY 1");
        let plan = analyzed(&ctx, &sql).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{sql}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_glimpse_of_the_largest_file_decides_without_loading_it() {
    for format in ["csv", "parquet"] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let facts =
            "value % 7 AS x, 'k' || (value % 2003) AS k, 'a' || (value % 5) AS few, 'a tag of ' || value AS tag";
        run(&ctx, &format!("CREATE TABLE facts AS SELECT {facts} FROM range(300000)")).await;
        run(&ctx, "CREATE TABLE kinds AS SELECT 'k' || value AS k, value % 100 AS y FROM range(2003)").await;
        store(&ctx, "facts", format, folder.path()).await;
        let (all, some) = ("facts", "facts JOIN kinds USING (k) WHERE y < 2");
        let others = "facts WHERE NOT EXISTS (SELECT 1 FROM kinds WHERE kinds.k = facts.k AND y >= 2)";
        for (value, rows, is_stock) in
            [("tag", all, false), ("few", all, true), ("tag", some, true), ("tag", others, true)]
        {
            let sql =
                format!("SELECT x, COUNT(DISTINCT {value}), COUNT(DISTINCT {value} || 'x') FROM {rows} GROUP BY 1");
            let plan = analyzed(&ctx, &sql).await;
            assert_eq!(plan.contains("the stock plan ran"), is_stock, "{sql}\n{plan}");
            assert!(!plan.contains("SharpReplayExec: rows=300000"), "{sql}\n{plan}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_glimpse_of_sorted_groups_stands_for_more_of_them() {
    // The first rows have as many groups under each of these.
    for (group, is_stock) in [("value / 4", false), ("-value / 4", false), ("value % 800", true)] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let columns = format!("{group} AS x, value * 7919 % 10007 AS k, value * 31 % 50 AS units");
        run(&ctx, &format!("CREATE TABLE facts AS SELECT {columns} FROM range(100000)")).await;
        let columns = "value % 10007 AS k, value % 97 AS y, 'kind ' || (value % 20) AS name";
        run(&ctx, &format!("CREATE TABLE kinds AS SELECT {columns} FROM range(20000)")).await;
        store(&ctx, "facts", "parquet", folder.path()).await;
        let sql = "SELECT x, COUNT(DISTINCT name), COUNT(*) FROM facts JOIN kinds USING (k) WHERE units < y GROUP BY 1";
        let plan = analyzed(&ctx, sql).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{group}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_glimpse_of_a_single_page_needs_more_at_stake() {
    for (facts, is_stock) in [(125_000, true), (140_000, false)] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let columns = "value % 7 AS x, value % 2003 AS k, 'a tag of ' || value AS tag";
        run(&ctx, &format!("CREATE TABLE facts AS SELECT {columns} FROM range({facts})")).await;
        run(&ctx, "CREATE TABLE kinds AS SELECT value AS k FROM range(2003)").await;
        store(&ctx, "facts", "parquet", folder.path()).await;
        let sql = "SELECT x, COUNT(DISTINCT upper(tag)), COUNT(*) FROM facts JOIN kinds USING (k) GROUP BY 1";
        let plan = analyzed(&ctx, sql).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_single_page_is_not_glimpsed_for_the_few_keys_that_pass_a_filter() {
    // All facts match under either condition, which only a glimpse would show.
    for (facts, bound, is_stock) in [(100_000, 1, true), (100_000, 25, false), (400_000, 1, false)] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let columns = "value % 9973 AS x, value % 400 * 50 AS k, 'a tag of ' || value AS tag";
        run(&ctx, &format!("CREATE TABLE facts AS SELECT {columns} FROM range({facts})")).await;
        run(&ctx, "CREATE TABLE kinds AS SELECT value AS k, value % 50 AS y FROM range(20000)").await;
        store(&ctx, "facts", "parquet", folder.path()).await;
        let rows = format!("facts JOIN kinds USING (k) WHERE y < {bound}");
        let plan = analyzed(&ctx, &format!("SELECT x, COUNT(DISTINCT tag), COUNT(*) FROM {rows} GROUP BY 1")).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{facts} {bound}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_fewer_keys_pass_a_filter_the_more_a_glimpse_must_be_able_to_gain() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let columns =
        "value % 7 AS few, value % 9973 AS many, 'key ' || (value % 400 * 50) AS k, 'a tag of ' || value AS tag";
    run(&ctx, &format!("CREATE TABLE facts AS SELECT {columns} FROM range(300000)")).await;
    run(&ctx, "CREATE TABLE kinds AS SELECT 'key ' || value AS k, value % 50 AS y FROM range(20000)").await;
    store(&ctx, "facts", "parquet", folder.path()).await;
    // All facts match under either condition.
    for (group, bound, is_stock) in [("few", 1, true), ("few", 40, false), ("many", 1, false)] {
        let rows = format!("facts JOIN kinds USING (k) WHERE y < {bound}");
        let sql = format!("SELECT {group}, COUNT(DISTINCT tag), COUNT(DISTINCT k) FROM {rows} GROUP BY 1");
        let plan = analyzed(&ctx, &sql).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{sql}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clear_loss_takes_only_a_rough_sample() {
    let (ctx, seen) = (star(1).await, Arc::new(AtomicUsize::new(0)));
    let tally = Arc::clone(&seen);
    let passes = move |args: &[ColumnarValue]| {
        tally.fetch_add(args[0].to_array(1)?.len(), Ordering::Relaxed);
        Ok(ColumnarValue::Scalar(true.into()))
    };
    ctx.register_udf(create_udf(
        "passes",
        vec![DataType::Int64],
        DataType::Boolean,
        Volatility::Immutable,
        Arc::new(passes),
    ));
    run(&ctx, "INSERT INTO facts SELECT facts.* FROM facts, range(4)").await;
    // Of the million facts, a rough sample has about 1,000. A full one adds 5,000.
    for (bound, sampled) in [("2e10", 800..1200), ("2e13", 5500..6500)] {
        let test = format!("EXISTS (SELECT 1 FROM kinds WHERE kinds.k = facts.k AND k < {bound}) AND passes(x)");
        let sql =
            format!("SELECT x, COUNT(DISTINCT tag), COUNT(DISTINCT tag || 'x') FROM facts WHERE {test} GROUP BY 1");
        assert_eq!(plans_a_count(&ctx, &sql).await, bound == "2e13");
        let rows = seen.swap(0, Ordering::Relaxed);
        assert!(sampled.contains(&rows), "{rows} rows for {sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_after_a_selective_one_are_charged_only_for_its_rows() {
    for (bound, is_stock) in [(1, true), (1000, false)] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let tables = [
            ("facts", "value % 7 AS x, value % 2000 * 1000000007 AS k, value % 100 AS j FROM range(100000)"),
            ("kinds", "value * 1000000007 AS k, value % 1000 AS y FROM range(2000)"),
            ("notes", "value % 100 AS j, value % 13 AS z FROM range(3000)"),
        ];
        for (table, rows) in tables {
            run(&ctx, &format!("CREATE TABLE {table} AS SELECT {rows}")).await;
            store(&ctx, table, "parquet", folder.path()).await;
        }
        let rows = format!("facts JOIN kinds USING (k) LEFT JOIN notes USING (j) WHERE y < {bound}");
        let plan = analyzed(&ctx, &format!("SELECT x, COUNT(DISTINCT z), SUM(y) FROM {rows} GROUP BY 1")).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
        assert_eq!(plan.matches("SharpReplayExec").count(), if is_stock { 2 } else { 0 }, "{plan}");
    }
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
async fn the_stock_plan_is_charged_only_for_the_values_that_it_counts() {
    for is_in_memory in [true, false] {
        let (ctx, folder) = (star(1).await, tempfile::tempdir().unwrap());
        if !is_in_memory {
            store(&ctx, "facts", "parquet", folder.path()).await;
        }
        for (bound, is_stock) in [("2e10", true), ("2e13", false)] {
            let outer = "facts LEFT JOIN kinds ON kinds.k = facts.k";
            let cases = [
                (format!("$) FILTER (WHERE k < {bound}"), "facts".to_owned()),
                (format!("CASE WHEN k < {bound} THEN $ END"), "facts".to_owned()),
                (format!("$) FILTER (WHERE kinds.k + y < {bound}"), outer.to_owned()),
                ("$".to_owned(), format!("{outer} AND (kinds.k > {bound} OR kinds.k = 0) WHERE y IS NULL")),
                ("$".to_owned(), format!("{outer} WHERE COALESCE(kinds.k + y, 0) < {bound}")),
            ];
            for (value, rows) in cases {
                let counts = ["tag", "tag || 'x'"].map(|own| format!("COUNT(DISTINCT {})", value.replace('$', own)));
                let sql = format!("SELECT x, {} FROM {rows} GROUP BY 1", counts.join(", "));
                let plan = analyzed(&ctx, &sql).await;
                assert!(plan.contains("SharpCountExec"), "{sql}\n{plan}");
                assert_eq!(plan.contains("the stock plan ran"), is_stock, "{sql}\n{plan}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_function_is_not_called_on_rows_that_the_join_drops() {
    for is_in_memory in [true, false] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let facts = "value % 7 AS x, value % 2003 AS k, 'a tag of ' || value AS tag FROM range(300000)";
        run(&ctx, &format!("CREATE TABLE facts AS SELECT {facts}")).await;
        run(&ctx, "CREATE TABLE kinds AS SELECT value AS k, value % 100 AS y FROM range(2003)").await;
        if !is_in_memory {
            store(&ctx, "facts", "parquet", folder.path()).await;
        }
        for (function, rows, is_stock) in [
            ("upper", "kinds USING (k) WHERE y < 2", true),
            ("upper", "kinds USING (k)", false),
            ("md5", "kinds USING (k) WHERE y < 2", true),
            ("md5", "kinds ON y = x", false),
        ] {
            let sql = format!("SELECT x, COUNT(DISTINCT {function}(tag)), COUNT(*) FROM facts JOIN {rows} GROUP BY 1");
            let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await;
            assert_eq!(plan.contains("the stock plan ran"), is_stock, "{sql}\n{plan}");
        }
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
async fn statistics_decide_first_if_joins_are_on_serial_ids() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let facts = "value AS id, value % 999 * 300 AS k, value % 7 AS x, 'a tag of ' || value AS tag FROM range(100000)";
    run(&ctx, &format!("CREATE TABLE facts AS SELECT {facts}")).await;
    store(&ctx, "facts", "parquet", folder.path()).await;
    for (calls, key, is_planned) in [
        ("MAX(upper(b.tag))", "id", false),
        ("MAX(upper(b.tag))", "k", true),
        ("MAX(b.tag)", "id", false),
        ("COUNT(DISTINCT b.tag), COUNT(*)", "id", true),
    ] {
        let sql = format!("SELECT a.x, {calls} FROM facts a JOIN facts b USING ({key}) GROUP BY 1");
        assert_eq!(plans_a_count(&ctx, &sql).await, is_planned, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_count_is_planned_that_would_give_up_without_a_glimpse() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let facts = "value % 2000 AS k, value % 7 AS x, 'a tag of ' || value AS tag FROM range(100000)";
    run(&ctx, &format!("CREATE TABLE facts AS SELECT {facts}")).await;
    run(&ctx, "CREATE TABLE kinds AS SELECT value AS k, value % 100 AS y FROM range(2000)").await;
    for table in ["facts", "kinds"] {
        store(&ctx, table, "parquet", folder.path()).await;
    }
    for rows in ["facts JOIN kinds USING (k)", "facts JOIN kinds USING (k) WHERE y % 2 = 0"] {
        for (group, is_planned) in [("", false), ("GROUP BY y", false), ("GROUP BY k", true)] {
            let sql = format!("SELECT COUNT(DISTINCT tag), COUNT(*), MAX(y) FROM {rows} {group}");
            assert_eq!(plans_a_count(&ctx, &sql).await, is_planned, "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_count_is_charged_for_sorting_the_values_of_an_extreme() {
    for is_in_memory in [true, false] {
        let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
        let facts = "value % 2000 AS k, 'a' || (value % 5) AS few, 'a tag of ' || value AS tag, sqrt(value) AS rate";
        run(&ctx, &format!("CREATE TABLE facts AS SELECT {facts} FROM range(300000)")).await;
        run(&ctx, "CREATE TABLE kinds AS SELECT value % 2000 AS k, value % 9 AS y FROM range(16000)").await;
        if !is_in_memory {
            store(&ctx, "facts", "parquet", folder.path()).await;
        }
        for (value, is_stock) in [("tag", true), ("rate", true), ("few", false)] {
            let sql = format!("SELECT y, MAX({value}) FROM facts JOIN kinds USING (k) GROUP BY 1");
            let plan = analyzed(&ctx, &sql).await;
            assert_eq!(plan.contains("the stock plan ran"), is_stock, "{sql}\n{plan}");
        }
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
async fn a_condition_that_closes_a_cycle_is_counted_only_if_joins_multiply_rows() {
    for (repeats, is_stock) in [(1, true), (20, false)] {
        let (ctx, kinds) = (session(), format!("value % 2000 AS k, value % 9 AS y FROM range({})", 2000 * repeats));
        run(&ctx, "CREATE TABLE facts AS SELECT value % 2000 AS k, value % 7 AS x FROM range(200000)").await;
        run(&ctx, &format!("CREATE TABLE kinds AS SELECT {kinds}")).await;
        run(&ctx, "CREATE TABLE shades AS SELECT value AS x, value % 5 AS z FROM range(7)").await;
        run(&ctx, "CREATE TABLE notes AS SELECT value AS n FROM range(3)").await;
        for (call, rest) in [
            ("COUNT(*)", "WHERE y <> z"),
            ("COUNT(*)", "WHERE y > 6 OR z < 1"),
            ("COUNT(DISTINCT k)", "LEFT JOIN notes ON n = z WHERE y <> z"),
        ] {
            let sql = format!("SELECT {call} FROM facts JOIN kinds USING (k) JOIN shades USING (x) {rest}");
            let plan = analyzed(&ctx, &sql).await;
            assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
        }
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

#[tokio::test]
async fn a_count_of_tuples_is_not_left_to_datafusion() {
    let plan = analyzed(&star(1).await, "SELECT MIN(x), COUNT(DISTINCT x, y) FROM facts JOIN kinds USING (k)").await;
    assert!(!plan.contains("the stock plan ran"), "{plan}");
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
