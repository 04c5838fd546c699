//! Random queries over small tables, against an evaluator that builds every join.
//!
//! `SHARPCQ_SEEDS=FIRST..END` runs other seeds than the usual ones.

mod brute_force;
mod generate;
mod syntax;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::MemTable;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sharpcq::SharpCqContextExt;
use fastrand::Rng;
use tempfile::TempDir;

use self::generate::Generator;
use self::syntax::{COLUMNS, Row, Select, TABLES};
use crate::support::{STRATEGIES, physical_plan, rows, run};

/// DataFusion's own plan, which `auto` keeps for some queries over larger tables than these.
const STOCK: &str = "stock";

fn random_table(random: &mut Rng) -> Vec<Row> {
    let (len, values) = (if random.usize(..12) == 0 { 0 } else { random.usize(2..8) }, random.i64(2..5));
    // Now and then a value is far away, so that the column needs a hash table.
    let far = if random.usize(..4) == 0 { 1_000_000 } else { 0 };
    let mut value =
        |_| (random.usize(..7) > 0).then(|| random.i64(0..values)).map(|v| if v == 2 { v + far } else { v });
    (0..len).map(|_| std::array::from_fn(&mut value)).collect()
}

fn session(random: &mut Rng, tables: &[Vec<Row>]) -> SessionContext {
    let config = SessionConfig::new()
        .with_target_partitions(random.usize(1..4))
        .with_batch_size([1, 3, 8192][random.usize(..3)]);
    let ctx = SessionContext::new_with_config(config).enable_sharpcq();
    let batch = |rows: &[Row]| {
        let column = |column: usize| Arc::new(rows.iter().map(|row| row[column]).collect::<Int64Array>()) as ArrayRef;
        RecordBatch::try_from_iter_with_nullable(COLUMNS.iter().zip(0..).map(|(name, c)| (name, column(c), true)))
            .unwrap()
    };
    for (name, rows) in TABLES.iter().zip(tables) {
        let partitions = rows.chunks(random.usize(2..8)).map(|rows| rows.chunks(3).map(batch).collect());
        let partitions = partitions.chain([vec![]]).collect();
        ctx.register_table(*name, Arc::new(MemTable::try_new(batch(&[]).schema(), partitions).unwrap())).unwrap();
    }
    ctx
}

/// Moves the tables to Parquet files, which bring in statistics, or their absence, and filters inside the scans.
async fn store(ctx: &SessionContext, random: &mut Rng) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    run(ctx, &format!("SET datafusion.execution.collect_statistics = {}", random.bool())).await;
    run(ctx, "SET datafusion.execution.parquet.pushdown_filters = true").await;
    for name in TABLES {
        let path = folder.path().join(format!("{name}.parquet")).display().to_string();
        run(ctx, &format!("COPY {name} TO '{path}' OPTIONS ('format.max_row_group_size' 3); DROP TABLE {name}")).await;
        run(
            ctx,
            &format!("CREATE EXTERNAL TABLE {name} (a BIGINT, b BIGINT, c BIGINT) STORED AS PARQUET LOCATION '{path}'"),
        )
        .await;
    }
    folder
}

/// The rows that stock DataFusion gives for the SQL that a query is exported as, if that is the whole query.
async fn exported(ctx: &SessionContext, query: &Select) -> Option<Result<Vec<String>, String>> {
    if !query.keys.is_empty() || query.aggregates.len() != 1 {
        return None;
    }
    let export = rows(ctx, &format!("SELECT sql FROM sharpcq_explain('{query}') LIMIT 1")).await.unwrap();
    let export = export.first().filter(|export| *export != "NULL")?;
    run(ctx, "SET sharpcq.enabled = false").await;
    Some(rows(ctx, export).await.map_err(|error| error.to_string()))
}

/// Checks the queries of each seed. Of those in which DataFusion leaves a join, `share` must be rewritten.
async fn check(usual: u64, share: f64, generate: fn(&mut Generator) -> Select) {
    let seeds = std::env::var("SHARPCQ_SEEDS").map_or(0..usual, |seeds| {
        let (first, end) = seeds.split_once("..").expect("SHARPCQ_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let (mut joins, mut rewritten, mut failures) = (0, 0, vec![]);
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let tables: Vec<_> = TABLES.iter().map(|_| random_table(&mut random)).collect();
        let ctx = session(&mut random, &tables);
        let _folder = if seed % 4 == 3 { Some(store(&ctx, &mut random).await) } else { None };
        let query = generate(&mut Generator::new(random));
        let (sql, expected) = (query.to_string(), brute_force::evaluate(&query, &tables));
        for strategy in STRATEGIES.into_iter().chain([STOCK]) {
            let setting = if strategy == STOCK { "enabled = false".into() } else { format!("strategy = '{strategy}'") };
            run(&ctx, &format!("SET sharpcq.{setting}")).await;
            let actual = rows(&ctx, &sql).await.map_err(|error| error.to_string());
            if actual.as_ref() != Ok(&expected) {
                let plan = physical_plan(&ctx, &sql).await.unwrap_or_default();
                failures
                    .push(format!("seed {seed}, {strategy}: {sql}\n  expected {expected:?}\n  got {actual:?}\n  over {tables:?}\n{plan}"));
                break;
            }
            if strategy == "structural" {
                let plan = ctx.sql(&sql).await.unwrap().into_optimized_plan().unwrap();
                if plan.exists(|plan| Ok(matches!(plan, LogicalPlan::Join(_)))).unwrap() {
                    let plan = physical_plan(&ctx, &sql).await.unwrap();
                    joins += 1;
                    rewritten +=
                        usize::from(plan.contains("SharpCountExec") && (share < 1.0 || !plan.contains("JoinExec")));
                }
            }
        }
        run(&ctx, "SET sharpcq.enabled = true").await;
        if let Some(actual) = exported(&ctx, &query).await.filter(|actual| actual.as_ref() != Ok(&expected)) {
            failures.push(format!("seed {seed}, exported: {sql}\n  expected {expected:?}\n  got {actual:?}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(joins > 0 && rewritten as f64 >= share * joins as f64, "{rewritten} of {joins} were rewritten");
}

#[tokio::test]
async fn conjunctive_queries() {
    check(120, 1.0, Generator::conjunctive).await;
}

#[tokio::test]
async fn everyday_sql() {
    check(200, 0.9, Generator::everyday).await;
}
