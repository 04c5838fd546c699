//! The extension inside someone else's session.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::Session;
use datafusion::common::cast::as_int64_array;
use datafusion::common::{Result, exec_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::functions_aggregate::expr_fn::count_distinct;
use datafusion::logical_expr::{ColumnarValue, LogicalPlan, Volatility, create_udf};
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{JoinType, SessionContext, col};
use datafusion_sharpcq::{SharpCqBuilderExt, SharpCqContextExt};

use crate::support::{STRATEGIES, cells, graph, physical_plan, rows, run, session, stock_rows, text};

const EDGES: &str = "CREATE TABLE e (src INT NOT NULL, dst INT, w DECIMAL(9, 2)) AS VALUES (1, 2, 1.5), (1, 3, 2), (2, 4, 3), (3, 4, NULL), (3, 5, 7)";
const PAIRS: &str = "SELECT COUNT(DISTINCT a.src, b.dst) FROM e a JOIN e b ON a.dst = b.src";

#[derive(Debug, Default)]
struct CountingPlanner(AtomicUsize);

#[async_trait]
impl QueryPlanner for CountingPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.fetch_add(usize::from(plan.display_indent().to_string().contains("TableScan: e")), Ordering::Relaxed);
        DefaultPhysicalPlanner::default().create_physical_plan(plan, session).await
    }
}

#[tokio::test]
async fn the_users_own_planner_plans_the_inputs() {
    let planner = Arc::new(CountingPlanner::default());
    let builder = SessionStateBuilder::new().with_default_features().with_query_planner(planner.clone());
    let ctx = SessionContext::from(builder.with_sharpcq().with_sharpcq().build());
    run(&ctx, EDGES).await;
    assert!(physical_plan(&ctx, PAIRS).await.unwrap().contains("SharpCountExec"));
    assert_eq!(planner.0.load(Ordering::Relaxed), 1);
    assert_eq!(text(&ctx, PAIRS).await, "2");
}

#[tokio::test]
async fn enabling_keeps_what_a_session_has() {
    let ctx = SessionContext::new();
    run(&ctx, EDGES).await;
    run(&ctx, "SET datafusion.execution.batch_size = 7").await;
    assert!(rows(&ctx, PAIRS).await.is_err());
    ctx.enable_sharpcq();
    assert_eq!(text(&ctx, PAIRS).await, "2");
    assert_eq!(ctx.copied_config().batch_size(), 7);
}

#[tokio::test]
async fn data_frames_over_tables_that_share_a_name() {
    let ctx = session();
    let mut sides = vec![];
    for (alias, values) in [("a", "(1, 1), (2, 2), (3, 3)"), ("b", "(1, 1), (2, 2)")] {
        let batches = ctx.sql(&format!("VALUES {values}")).await.unwrap().collect().await.unwrap();
        sides.push(ctx.read_batches(batches).unwrap().alias(alias).unwrap());
    }
    let joined =
        sides.remove(0).join_on(sides.remove(0), JoinType::Inner, [col("a.column1").eq(col("b.column1"))]).unwrap();
    let frame = joined.aggregate(vec![], vec![count_distinct(col("a.column2"))]).unwrap();
    let plan = frame.clone().create_physical_plan().await.unwrap();
    assert!(displayable(plan.as_ref()).indent(false).to_string().contains("SharpCountExec"));
    assert_eq!(cells(&frame.collect().await.unwrap()).unwrap(), [["2"]]);
}

#[tokio::test]
async fn columns_keep_their_names_types_and_nullability() {
    let ctx = session();
    run(&ctx, EDGES).await;
    let aggregates = "COUNT(*), COUNT(DISTINCT b.dst), SUM(b.w), AVG(b.w), AVG(b.dst), MIN(a.w), SUM(a.w * b.w), ARRAY_AGG(DISTINCT b.src ORDER BY b.src)";
    for groups in ["a.src, b.src", "ROLLUP (a.src, b.src)"] {
        let sql = format!(
            "SELECT * FROM (SELECT a.src, b.src AS via, {aggregates} FROM e a JOIN e b ON a.dst = b.src GROUP BY {groups})"
        );
        let schema = async || ctx.sql(&sql).await.unwrap().create_physical_plan().await.unwrap().schema();
        run(&ctx, "SET sharpcq.enabled = false").await;
        let (stock, expected) = (schema().await, stock_rows(&ctx, &sql).await);
        for strategy in STRATEGIES {
            run(&ctx, &format!("SET sharpcq.strategy = '{strategy}'")).await;
            assert_eq!(schema().await, stock, "{strategy}");
            assert_eq!(rows(&ctx, &sql).await.unwrap(), expected, "{strategy}");
        }
    }
}

#[tokio::test]
async fn a_view_is_declared_from_rust() {
    let ctx = session();
    run(&ctx, EDGES).await;
    // The table is out of date on purpose, which shows that it is read.
    run(&ctx, "CREATE TABLE hops (x INT, y INT) AS VALUES (7, 7), (8, 8), (9, 9)").await;
    ctx.declare_sharpcq_view("hops", "SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src").unwrap();
    assert_eq!(text(&ctx, PAIRS).await, "3");
    ctx.declare_sharpcq_view("hops", "").unwrap();
    assert_eq!(text(&ctx, PAIRS).await, "2");
    assert!(ctx.declare_sharpcq_view("hops", "DROP TABLE e").is_err());
}

#[tokio::test]
async fn explain_shows_the_decomposition_in_the_tree_format_and_measures_each_bag() {
    let ctx = session();
    run(&ctx, EDGES).await;
    let tree = text(&ctx, &format!("EXPLAIN FORMAT TREE {PAIRS}")).await;
    assert!(
        tree.contains("SharpCountExec") && tree.contains("frontiers: {a.src, b.dst}") && tree.contains("└─ {"),
        "{tree}"
    );
    let analyzed = text(&ctx, &format!("EXPLAIN ANALYZE {PAIRS}")).await;
    let bags: Vec<&str> = analyzed.lines().filter(|line| line.contains(" by [")).collect();
    assert!(
        bags.iter().all(|bag| bag.contains("rows=") && bag.contains("time=") && bag.contains("memory=")),
        "{analyzed}"
    );
    assert!(!bags.is_empty());
}

#[tokio::test]
async fn exported_sql_gives_the_same_answer_without_the_extension() {
    let ctx = session();
    graph(&ctx, "\"it's \"\"e\"\"\"", 30, 120).await;
    run(&ctx, "CREATE VIEW e AS SELECT src AS \"s\"\"\\\", dst FROM \"it's \"\"e\"\"\"").await;
    for sql in [
        "SELECT COUNT(DISTINCT (a.\"s\"\"\\\", c.dst)) FROM e a, e b, e c WHERE a.dst = b.\"s\"\"\\\" AND b.dst = c.\"s\"\"\\\"",
        "SELECT COUNT(*) FROM e a, e b, e c WHERE a.dst = b.dst AND b.dst = c.dst AND a.\"s\"\"\\\" < c.\"s\"\"\\\"",
        "SELECT a.dst % 3 AS g, COUNT(DISTINCT b.dst), SUM(b.dst), MAX(b.dst) FROM e a LEFT JOIN e b ON b.dst = a.dst + 20 GROUP BY 1",
        "SELECT COUNT(*) FROM (SELECT DISTINCT x.src / (x.dst + 1) AS q FROM \"it's \"\"e\"\"\" x WHERE x.src > 9) a JOIN e b ON a.q = b.dst",
    ] {
        let quoted = sql.replace('\'', "''");
        let column = async |name: &str| {
            rows(&ctx, &format!("SELECT {name} FROM sharpcq_explain('{quoted}') LIMIT 1")).await.unwrap().remove(0)
        };
        assert_eq!(stock_rows(&ctx, &column("sql").await).await, stock_rows(&ctx, sql).await, "{sql}");
        let json: serde_json::Value = serde_json::from_str(&column("json").await).unwrap();
        assert!(json["bags"].as_array().is_some_and(|bags| !bags.is_empty()));
        if sql.contains('\\') {
            assert!(json["free"].as_array().unwrap().contains(&"a.s\"\\".into()), "{json}");
            assert!(column("dot").await.contains(r#"[label="a.s\"\\", "#));
        }
    }
}

#[tokio::test]
async fn logical_plans_are_those_of_stock_datafusion() {
    let sessions = [SessionContext::new(), session()];
    for ctx in &sessions {
        run(ctx, "CREATE TABLE t (a INT, b INT, c BIGINT) AS VALUES (1, 2, 3)").await;
    }
    let conditions = [
        "x.a = y.a AND z.b = y.b AND x.b = z.a",
        "x.a = y.a AND y.a = x.a AND z.b = y.b AND x.a = x.b AND z.a < y.b",
        "x.a = z.a AND z.b = y.b",
        "x.a = y.a",
        "x.a = y.c AND y.b = z.b",
        "x.a = y.a AND y.b = z.b AND 1 = 2",
        "x.a = y.a AND y.b = z.b AND z.b = 1 + 1 AND y.c IS NOT NULL",
        "x.a = y.a AND y.b = z.b AND x.b = y.c",
        "x.a = y.a AND y.b = z.b AND (x.b = z.a AND x.c = 1 OR x.b = z.a AND z.c = 2)",
        "x.a = y.a AND y.b = z.b AND EXISTS (SELECT 1 FROM t WHERE t.c = x.c)",
    ];
    for from in ["t x, t y, t z", "t x JOIN t y ON x.c = y.c, t z", "t x LEFT JOIN t y ON x.c = y.c, t z"] {
        for condition in conditions {
            let (sql, mut plans) = (format!("SELECT x.a, z.c FROM {from} WHERE {condition}"), vec![]);
            for ctx in &sessions {
                plans.push(ctx.sql(&sql).await.unwrap().into_optimized_plan().unwrap().to_string());
            }
            assert_eq!(plans[0], plans[1], "{sql}");
        }
    }
}

#[tokio::test]
async fn metadata_reaches_the_operators_above_a_count() {
    let (ctx, about) = (session(), HashMap::from([("written by".to_owned(), "a test".to_owned())]));
    let schema = Schema::new(vec![Field::new("k", DataType::Int64, true).with_metadata(about.clone())]);
    let batch =
        RecordBatch::try_new(Arc::new(schema.with_metadata(about)), vec![Arc::new(Int64Array::from(vec![2, 2, 8]))]);
    ctx.register_batch("t", batch.unwrap()).unwrap();
    for strategy in STRATEGIES {
        run(&ctx, &format!("SET sharpcq.strategy = '{strategy}'")).await;
        assert_eq!(text(&ctx, "SELECT median(k) FROM (SELECT DISTINCT a.k FROM t a JOIN t b USING (k))").await, "5.0");
    }
}

#[tokio::test]
async fn a_function_that_takes_the_name_of_a_built_in_one_may_fail() {
    let ctx = session();
    let picky = |args: &[ColumnarValue]| match as_int64_array(&args[0].to_array(1)?)?.values().contains(&2) {
        true => exec_err!("not this one"),
        false => Ok(args[0].clone()),
    };
    ctx.register_udf(create_udf(
        "signum",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Immutable,
        Arc::new(picky),
    ));
    run(&ctx, "CREATE TABLE a (k BIGINT) AS VALUES (1), (2); CREATE TABLE b (k BIGINT) AS VALUES (1), (1)").await;
    assert_eq!(text(&ctx, "SELECT SUM(signum(a.k)) FROM a JOIN b USING (k)").await, "2");
}
