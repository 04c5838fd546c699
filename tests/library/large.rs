//! Inputs large enough for what small ones never reach: threads, bit-parallel hops, key filters, and many chunks.

use datafusion::prelude::SessionContext;

use crate::support::{STRATEGIES, graph, log, physical_plan, rows, run, session, stock_rows, text};

async fn assert_same_as_stock(ctx: &SessionContext, strategies: &[&str], queries: &[&str]) {
    for sql in queries {
        let expected = stock_rows(ctx, sql).await;
        for strategy in strategies {
            run(ctx, &format!("SET sharpcq.strategy = '{strategy}'")).await;
            assert_eq!(rows(ctx, sql).await.unwrap(), expected, "{strategy}: {sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dense_graph() {
    let ctx = session();
    graph(&ctx, "e", 700, 9_000).await;
    let two = "(SELECT DISTINCT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src)";
    let queries = [
        "SELECT COUNT(DISTINCT (a.src, b.dst)) FROM e a JOIN e b ON a.dst = b.src",
        "SELECT a.src, COUNT(DISTINCT c.dst) FROM e a, e b, e c WHERE a.dst = b.src AND b.dst = c.src AND b.src % 3 = 0 AND a.src < c.dst GROUP BY 1",
        "SELECT a.src, COUNT(DISTINCT c.dst) FROM e a, e b, e c WHERE a.dst = b.src AND b.dst = c.src AND b.src % 9 = 0 GROUP BY 1",
        &format!("SELECT COUNT(*) FROM {two} x JOIN {two} y ON x.src = y.dst AND x.dst = y.src"),
        "SELECT DISTINCT a.src, b.src FROM e a JOIN e b ON a.dst = b.dst",
        "SELECT COUNT(*), SUM(c.src) FROM e a, e b, e c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src",
        "SELECT a.src % 7, COUNT(DISTINCT b.dst) FROM e a JOIN e b ON a.dst = b.src AND (a.src + b.dst) % 5 = 1 GROUP BY 1",
    ];
    assert_same_as_stock(&ctx, &["auto", "structural", "hybrid"], &queries).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sparse_graph() {
    let ctx = session();
    graph(&ctx, "e", 250_000, 330_000).await;
    run(&ctx, "CREATE TABLE few AS SELECT value * 37 AS id, CAST(value % 5 AS VARCHAR) AS kind FROM range(900)").await;
    let queries = [
        "SELECT COUNT(DISTINCT (a.src, b.dst)) FROM e a JOIN e b ON a.dst = b.src",
        "SELECT COUNT(*), MIN(c.dst), SUM(a.src) FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src",
        "SELECT a.id, COUNT(b.kind), MAX(NULLIF(b.id, 37)) FROM few a LEFT JOIN few b ON b.id = a.id * 2 GROUP BY 1",
        "SELECT a.src, COUNT(*) FILTER (WHERE b.dst < 900), MIN(b.dst) FROM e a JOIN e b ON a.dst = b.src WHERE a.src < 60000 GROUP BY 1",
        "SELECT a.src, a.dst, SUM(b.dst) FILTER (WHERE b.dst < 900), COUNT(DISTINCT b.dst) FROM e a JOIN e b ON a.dst = b.src WHERE a.src < 60000 GROUP BY 1, 2",
        "SELECT kind, COUNT(DISTINCT dst), COUNT(*) FROM few JOIN e ON src = id GROUP BY kind",
        "SELECT kind, COUNT(DISTINCT dst), COUNT(*) FROM few LEFT JOIN e ON src = id + 240000 GROUP BY kind",
    ];
    assert_same_as_stock(&ctx, &["structural", "hybrid"], &queries).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_with_few_and_with_many_rows_under_inequalities() {
    let ctx = session();
    run(&ctx, &format!("CREATE TABLE e AS {}", log(1_500, 18_000))).await;
    let later = "b.person = a.person AND b.at > a.at";
    let soon = format!("{later} AND b.at <= a.at + INTERVAL '1 hour'");
    let days = "(SELECT DISTINCT CAST(at AS DATE) AS day FROM e) d";
    let queries = [
        format!(
            "SELECT a.kind, COUNT(*), SUM(b.score), MIN(b.id), COUNT(DISTINCT b.kind) FROM e a JOIN e b ON {soon} GROUP BY 1"
        ),
        format!(
            "SELECT COUNT(*), MAX(a.at), AVG(b.score) FROM e a JOIN e b ON {later} AND b.score < a.score AND b.id > a.id"
        ),
        format!(
            "SELECT COUNT(*), COUNT(DISTINCT c.person) FROM e a LEFT JOIN e b ON {soon}
            LEFT JOIN e c ON c.person = b.person AND c.at - b.at BETWEEN INTERVAL '1 second' AND INTERVAL '1 hour'"
        ),
        format!(
            "SELECT kind, COUNT(DISTINCT person) FROM e a WHERE NOT EXISTS (SELECT 1 FROM e b WHERE {soon}) GROUP BY 1"
        ),
        format!(
            "SELECT day, COUNT(DISTINCT person) FROM {days} JOIN e ON at BETWEEN day - INTERVAL '2 days' AND day GROUP BY 1"
        ),
        format!(
            "SELECT a.score % 9, b.score, COUNT(DISTINCT a.person), COUNT(*), SUM(b.id) FROM e a JOIN e b ON {later}
            WHERE a.person > 0 GROUP BY 1, 2"
        ),
        "SELECT COUNT(*), SUM(a.id) FROM e a JOIN e b ON abs(a.score - b.score) < 3 AND a.at < b.at WHERE b.id < 90"
            .into(),
    ];
    assert_same_as_stock(&ctx, &["auto"], &queries.each_ref().map(String::as_str)).await;
}

#[tokio::test]
async fn steps_that_filter_one_file_share_its_scan() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let path = folder.path().join("e.parquet").display().to_string();
    run(&ctx, &format!("COPY ({}) TO '{path}'", log(20_000, 150_000))).await;
    run(&ctx, &format!("CREATE EXTERNAL TABLE e STORED AS PARQUET LOCATION '{path}'")).await;
    let sql = "SELECT COUNT(*), COUNT(DISTINCT a.person) FROM e a JOIN e b ON b.person = a.person AND b.at > a.at
        WHERE a.kind = 0 AND b.kind = 1 AND a.person > 0";
    assert_same_as_stock(&ctx, &["auto"], &[sql]).await;
    let plan = physical_plan(&ctx, sql).await.unwrap();
    assert_eq!(plan.matches("DataSourceExec").count(), 1, "{plan}");
}

#[tokio::test]
async fn a_few_values_of_high_degree_leave_the_plan_hybrid() {
    let ctx = session();
    // Every key has one of 20 owners, but for key 0, which has them all.
    run(&ctx, "CREATE TABLE t AS SELECT value AS k, value % 20 AS owner FROM range(1, 20001) UNION ALL SELECT 0, value FROM range(20)").await;
    run(&ctx, "SET sharpcq.max_degree = 4").await;
    let sql =
        "SELECT COUNT(DISTINCT (a.k, b.k, c.k)) FROM t a JOIN t b ON a.owner = b.owner JOIN t c ON c.owner = a.owner";
    assert_eq!(text(&ctx, sql).await, (20 * (1001i64.pow(3) - 1) + 1).to_string());
    let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await;
    assert!(plan.contains("promoted: {a.owner}, degree 20") && plan.contains("hybrid, width 1"), "{plan}");
}

#[tokio::test]
async fn witness_sets_that_multiply_change_the_plan() {
    let ctx = session();
    // The hub 0 hides behind a low mean degree. Each positive vertex reaches itself and, through it, all negative ones.
    let edges = ["value AS src, value AS dst", "-value, -value", "value, 0", "0, -value"];
    let edges = edges.map(|ends| format!("SELECT {ends} FROM range(1, 2001)")).join(" UNION ALL ");
    run(&ctx, &format!("CREATE TABLE e AS {edges}")).await;
    let sql = "SELECT COUNT(DISTINCT (a.src, c.dst)) FROM e a, e b, e c WHERE a.dst = b.src AND b.dst = c.src";
    run(&ctx, "SET sharpcq.strategy = 'hybrid'").await;
    assert_eq!(text(&ctx, sql).await, (2000 * 2002 + 2000 + 2000).to_string());
    assert!(text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.contains("finished structurally"));
}

#[tokio::test]
async fn the_keys_of_a_small_input_prune_the_row_groups_of_a_large_one() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let path = folder.path().join("facts.parquet").display().to_string();
    run(&ctx, "SET datafusion.execution.target_partitions = 1").await;
    let facts = "SELECT value / 3 AS k, value % 1000 AS x FROM range(300000)";
    run(&ctx, &format!("COPY ({facts}) TO '{path}' OPTIONS ('format.max_row_group_size' 10000)")).await;
    run(&ctx, &format!("CREATE EXTERNAL TABLE facts STORED AS PARQUET LOCATION '{path}'")).await;
    run(&ctx, "CREATE TABLE few AS SELECT value * 2 AS k, value % 2 AS y FROM range(2000, 2050)").await;
    let sql = "SELECT COUNT(DISTINCT x, y) FROM few JOIN facts USING (k)";
    assert_eq!(text(&ctx, sql).await, "150");
    // A glimpse would add to the metrics of the scan.
    run(&ctx, "SET sharpcq.strategy = 'hybrid'").await;
    let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await;
    assert!(plan.contains("row_groups_pruned_statistics=30 total → 1 matched"), "{plan}");
    assert!(plan.contains("input_rows=200,"), "{plan}");

    // With no row to start from, a table is not read even if it is joined twice, and so cannot be filtered.
    let sql = "SELECT COUNT(DISTINCT b.x) FROM few JOIN facts a USING (k) JOIN facts b ON b.k = a.x WHERE y = 5";
    assert_eq!(text(&ctx, sql).await, "0");
    let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await;
    assert!(plan.contains("input_rows=0,"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn text_and_floats_among_rows_that_mostly_do_not_join() {
    let ctx = session();
    run(&ctx, "SET datafusion.execution.target_partitions = 3").await;
    run(&ctx, "CREATE TABLE lands AS SELECT value AS id, value % 7 AS zone FROM range(50)").await;
    run(&ctx, "CREATE TABLE shops AS SELECT value AS id, NULLIF(value % 60, 3) AS land, 'shop ' || (value % 9000) AS name FROM range(20000)").await;
    run(&ctx, "CREATE TABLE sales AS SELECT NULLIF(value * 7 % 25000, 14) AS shop, NULLIF('a longer label, ' || (value % 70001), 'a longer label, 5') AS label,
        (value % 11 - 5) * (value % 3 - 1.0) AS change, value * 3 AS price FROM range(250000)").await;
    let join = "sales JOIN shops ON shop = shops.id JOIN lands ON land = lands.id";
    let queries = [
        format!("SELECT zone, COUNT(DISTINCT label), MAX(label), SUM(price) FROM {join} GROUP BY zone, change"),
        format!("SELECT change, COUNT(DISTINCT label), COUNT(DISTINCT name), COUNT(*) FROM {join} WHERE zone = 2 GROUP BY 1"),
        "SELECT COUNT(DISTINCT name), COUNT(DISTINCT label), COUNT(*) FROM shops LEFT JOIN sales ON shop = id AND price < 900".into(),
    ];
    assert_same_as_stock(&ctx, &["structural"], &queries.each_ref().map(String::as_str)).await;
}

#[tokio::test]
async fn filters_stay_on_their_column_among_namesakes() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet").display().to_string();
    run(&ctx, &format!("COPY (SELECT value AS id, value + 150000 AS next FROM range(300000)) TO '{path}'")).await;
    run(&ctx, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{path}'")).await;
    run(&ctx, "SET datafusion.execution.parquet.pushdown_filters = true").await;
    run(&ctx, "CREATE TABLE few AS SELECT value AS k FROM range(200000, 200005)").await;
    // The keys of `few` reach the join as a filter on its second `id`.
    let pairs = "SELECT x.id AS a, y.id AS b, SUM(x.next) FROM t x JOIN t y ON y.id = x.next GROUP BY x.id, y.id";
    let sql = format!("SELECT COUNT(DISTINCT a), MIN(a) FROM few JOIN ({pairs}) ON b = k");
    assert_eq!(stock_rows(&ctx, &sql).await, ["5 50000"]);
    assert_same_as_stock(&ctx, &STRATEGIES, &[&sql]).await;
}

#[tokio::test]
async fn the_keys_of_a_semi_join_do_not_reach_a_namesake_on_its_other_side() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    for (name, columns) in [("shelf", "value AS id"), ("book", "-1 - value AS id, value AS shelf")] {
        let path = folder.path().join(name).with_extension("parquet").display().to_string();
        run(&ctx, &format!("COPY (SELECT {columns} FROM range(250000)) TO '{path}'")).await;
        run(&ctx, &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{path}'")).await;
    }
    run(&ctx, "CREATE TABLE wanted (shelf BIGINT) AS VALUES (7), (8), (-9); SET sharpcq.strategy = 'structural'").await;
    let sql = "SELECT COUNT(*), COUNT(b.id) FROM wanted w LEFT JOIN (shelf s JOIN book b ON b.shelf = s.id) ON w.shelf = s.id";
    assert_eq!(text(&ctx, sql).await, "3 2");
}
