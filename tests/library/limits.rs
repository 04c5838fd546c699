//! Memory limits, failures, cancellation, concurrency, and queries of unreasonable size.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::DataFusionError;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sharpcq::SharpCqContextExt;
use futures::StreamExt;
use itertools::Itertools;

use crate::support::{cells, graph, log, metric, physical_plan, rows, run, session, stock_rows, text};

/// Long enough for anything that ends at all.
const EVENTUALLY: Duration = Duration::from_secs(120);
const PAIRS: &str = "SELECT COUNT(DISTINCT (a.x, b.y)) FROM a JOIN b USING (k)";
/// Has 300⁶ bindings to try.
const ENDLESS: &str = "SELECT COUNT(*) FROM k a, k b, k c, k d, k e, k f
    WHERE a.v + b.v + c.v + d.v + e.v + f.v < 0";

/// A session with a memory limit and two tables of 3 MB each.
async fn limited(memory: usize, disk: DiskManagerBuilder) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(memory, 1.0).with_disk_manager_builder(disk);
    let config = SessionConfig::new().with_target_partitions(2).with_batch_size(2048);
    let ctx = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).enable_sharpcq();
    run(&ctx, "CREATE VIEW a AS SELECT value AS k, value / 2 AS x FROM range(200000)").await;
    run(&ctx, "CREATE VIEW b AS SELECT value AS k, value / 4 AS y FROM range(200000)").await;
    ctx
}

/// The tasks of a query that has failed are dropped in the background.
async fn assert_nothing_left(ctx: &SessionContext) {
    let runtime = ctx.runtime_env();
    let files = || runtime.disk_manager.temp_dir_paths().into_iter().flat_map(|folder| folder.read_dir().unwrap());
    until(|| (runtime.memory_pool.reserved(), runtime.disk_manager.used_disk_space(), files().count()) == (0, 0, 0))
        .await;
}

fn is_exhausted(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

async fn until(condition: impl Fn() -> bool) {
    let poll = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(EVENTUALLY, poll).await.expect("the condition comes true");
}

#[tokio::test(flavor = "multi_thread")]
async fn inputs_that_do_not_fit_are_spilled_and_split() {
    let ctx = limited(3 << 20, DiskManagerBuilder::default()).await;
    assert_eq!(text(&ctx, PAIRS).await, "100000");
    let plan = text(&ctx, &format!("EXPLAIN ANALYZE {PAIRS}")).await;
    let metrics = plan.lines().find(|line| line.contains("passes=")).unwrap();
    assert!(
        !metrics.contains("passes=1,") && !metrics.contains("spill_count=0") && !metrics.contains("output_rows=0"),
        "{plan}"
    );
    let report = "SELECT x % 3, COUNT(DISTINCT x), COUNT(*), MAX(y) FROM a LEFT JOIN b USING (k) GROUP BY 1";
    assert_eq!(
        rows(&ctx, report).await.unwrap(),
        ["0 33334 66668 49999", "1 33333 66666 49998", "2 33333 66666 49999"]
    );
    assert_nothing_left(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn counts_that_are_split_on_one_column_share_their_passes() {
    let ctx = limited(3 << 20, DiskManagerBuilder::default()).await;
    run(&ctx, "CREATE VIEW c AS SELECT value AS k, value / 2 AS x, value % 3 AS y FROM range(200000)").await;
    run(&ctx, "CREATE VIEW d AS SELECT value AS y, value % 2 AS u, value / 2 AS v FROM range(3)").await;
    run(&ctx, "SET sharpcq.strategy = 'structural'").await;
    let sql = |counts: &str| format!("SELECT {counts} FROM c JOIN d USING (y) WHERE k + x >= 0");
    let (one, both) = (sql("COUNT(DISTINCT k, u)"), sql("COUNT(DISTINCT k, u), COUNT(DISTINCT k, v)"));
    assert_eq!(text(&ctx, &both).await, "200000 200000");
    let passes = metric(&ctx, &one, "passes").await;
    assert!(passes > 1);
    assert_eq!(metric(&ctx, &both, "passes").await, passes);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_count_by_sorting_is_split_too() {
    let (ctx, roomy) = (limited(4 << 20, DiskManagerBuilder::default()).await, session());
    let sql = "SELECT COUNT(*), COUNT(DISTINCT f.person) FROM e LEFT JOIN e f ON f.person = e.person AND f.at > e.at";
    for ctx in [&ctx, &roomy] {
        run(ctx, &format!("CREATE VIEW e AS {}", log(9_000, 120_000))).await;
    }
    assert_eq!(text(&ctx, sql).await, text(&roomy, sql).await);
    let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await;
    assert!(plan.contains("eliminated by sorting") && !plan.contains("passes=1,") && !plan.contains("Join"), "{plan}");
    assert_nothing_left(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_stock_plan_can_stream_does_not_fail() {
    let ctx = limited(1 << 20, DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled)).await;
    run(&ctx, "CREATE TABLE few AS VALUES (0), (1), (2), (3)").await;
    assert_eq!(text(&ctx, "SELECT COUNT(*) FROM few JOIN a ON column1 = k % 4").await, "200000");
    assert_nothing_left(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn too_little_memory_is_an_error_that_leaves_nothing() {
    let ctx = limited(20_000, DiskManagerBuilder::default()).await;
    assert!(is_exhausted(&rows(&ctx, PAIRS).await.unwrap_err()));
    assert_nothing_left(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_that_error() {
    let ctx = limited(3 << 20, DiskManagerBuilder::default().with_max_temp_directory_size(200_000)).await;
    let error = rows(&ctx, PAIRS).await.unwrap_err();
    assert!(error.to_string().contains("disk space"), "{error}");
    assert_nothing_left(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_input_that_fails_midway_is_that_error() {
    let ctx = limited(3 << 20, DiskManagerBuilder::default()).await;
    let sql = "SELECT COUNT(DISTINCT x, z) FROM a JOIN (SELECT k, 1 / (k - 150000) AS z FROM b) USING (k)";
    assert!(rows(&ctx, sql).await.unwrap_err().to_string().contains("Divide by zero"));
    assert_nothing_left(&ctx).await;
}

#[tokio::test(flavor = "current_thread")]
async fn a_long_count_starves_no_other_query_and_ends_with_its_stream() {
    let ctx = session();
    run(&ctx, "CREATE TABLE k AS SELECT value AS v FROM range(300)").await;
    let pool = Arc::clone(&ctx.runtime_env().memory_pool);
    let mut stream = ctx.sql(ENDLESS).await.unwrap().execute_stream().await.unwrap();
    let count = tokio::spawn(async move { stream.next().await });
    until(|| pool.reserved() > 50_000).await;
    assert_eq!(text(&ctx, "SELECT COUNT(DISTINCT a.v, b.v) FROM k a JOIN k b ON a.v < b.v").await, "44850");
    assert!(!count.is_finished());
    count.abort();
    until(|| pool.reserved() == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn distinct_answers_stream_until_nobody_reads_them() {
    let ctx = session();
    run(&ctx, "CREATE TABLE k AS SELECT value AS v FROM range(3000)").await;
    let sql = "SELECT DISTINCT a.v, b.v, c.v, d.v FROM k a, k b, k c, k d";
    let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    let mut stream = execute_stream(plan, ctx.task_ctx()).unwrap();
    assert!(stream.next().await.unwrap().unwrap().num_rows() > 0);
    assert!(ctx.runtime_env().memory_pool.reserved() < 10 << 20);
    drop(stream);
    until(|| ctx.runtime_env().memory_pool.reserved() == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn thirty_two_queries_at_once() {
    let ctx = session();
    graph(&ctx, "e", 300, 2_000).await;
    let queries = (0..32).map(|n| {
        format!("SELECT COUNT(DISTINCT (a.src, b.dst)) FROM e a JOIN e b ON a.dst = b.src WHERE a.src >= {n}")
    });
    let mut expected = vec![];
    for sql in queries.clone() {
        expected.push(stock_rows(&ctx, &sql).await);
    }
    let running = queries.map(|sql| {
        let ctx = ctx.clone();
        tokio::spawn(async move { rows(&ctx, &sql).await.unwrap() })
    });
    assert_eq!(futures::future::try_join_all(running).await.unwrap(), expected);
}

#[tokio::test]
async fn a_plan_runs_again() {
    let ctx = session();
    run(&ctx, "CREATE TABLE e (src INT, dst INT) AS VALUES (1, 2), (2, 3), (2, 4)").await;
    let frame = ctx.sql("SELECT COUNT(DISTINCT a.src, b.dst) FROM e a JOIN e b ON a.dst = b.src").await.unwrap();
    let plan = frame.create_physical_plan().await.unwrap();
    for _ in 0..3 {
        assert_eq!(
            cells(&collect(reset_plan_states(Arc::clone(&plan)).unwrap(), ctx.task_ctx()).await.unwrap()).unwrap(),
            [["2"]]
        );
    }
}

/// Distinct pairs of ends over `tables` copies of `e`, joined where `on` gives a condition.
fn shape(tables: usize, on: impl Fn(usize, usize) -> Option<String>) -> String {
    let joins = (1..tables).map(|b| format!("JOIN e t{b} ON {}", (0..b).filter_map(|a| on(a, b)).join(" AND ")));
    format!("SELECT COUNT(DISTINCT t0.src, t{}.dst) FROM e t0 {}", tables - 1, joins.format(" "))
}

/// DataFusion's own recursion over such plans needs more stack than a test thread has in a debug build.
fn with_large_stack(test: impl AsyncFnOnce(SessionContext) + Send + 'static) {
    let body = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let ctx = session();
            run(&ctx, "CREATE TABLE e (src INT, dst INT, up INT, down INT) AS VALUES (1, 1, 1, 1), (2, 2, 2, 2)").await;
            test(ctx).await;
        });
    };
    std::thread::Builder::new().stack_size(64 << 20).spawn(body).unwrap().join().unwrap();
}

#[test]
fn sixty_four_tables() {
    with_large_stack(async |ctx| {
        let chain = |a, b| (a + 1 == b).then(|| format!("t{a}.dst = t{b}.src"));
        let star = |a, b| (a == 0).then(|| format!("t0.up = t{b}.up"));
        let grid = |a: usize, b: usize| {
            if a + 8 == b { Some(format!("t{a}.down = t{b}.up")) } else { chain(a, b).filter(|_| !b.is_multiple_of(8)) }
        };
        for sql in [shape(64, chain), shape(64, star), shape(64, grid)] {
            assert_eq!(text(&ctx, &sql).await, "2");
        }
        assert!(physical_plan(&ctx, &shape(64, grid)).await.unwrap().contains("reached its budget"));
    });
}

#[test]
fn past_the_limit_on_atoms_the_stock_plan_runs() {
    with_large_stack(async |ctx| {
        let sql = shape(101, |a, b| (a + 1 == b).then(|| format!("t{a}.dst = t{b}.src")));
        let verdict = text(&ctx, &format!("SELECT strategy, reason FROM sharpcq_explain('{sql}')")).await;
        assert!(verdict.starts_with("stock") && verdict.contains("more than 100 tables"), "{verdict}");
        assert!(!physical_plan(&ctx, &sql).await.unwrap().contains("SharpCountExec"));
    });
}
