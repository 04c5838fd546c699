//! What samples and statistics tell of the keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{ArrayRef, DictionaryArray, Int8Array, RecordBatch, StringViewArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::datasource::MemTable;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::SessionContext;
use itertools::Itertools;

use super::{analyzed, plans_a_count, star, store};
use crate::support::{run, session, text};

/// The stock plan runs, for want of repeated keys, or it does not, and `sharpcq_explain` agrees. Gives the plan that ran.
async fn assert_choice(ctx: &SessionContext, sql: &str, is_stock: bool) -> String {
    let plan = analyzed(ctx, sql).await;
    assert_eq!(plan.contains("the stock plan ran"), is_stock, "{plan}");
    assert_eq!(plan.contains("the joins give about 1.0 rows"), is_stock, "{plan}");
    let strategy = text(ctx, &format!("SELECT DISTINCT strategy = 'stock' FROM sharpcq_explain('{sql}')")).await;
    assert_eq!(strategy, is_stock.to_string(), "{sql}");
    plan
}

#[tokio::test(flavor = "multi_thread")]
async fn the_keys_of_the_small_side_decide() {
    let sql = "SELECT y, MAX(tag), SUM(x) FROM facts JOIN kinds USING (k) WHERE y > 1 GROUP BY 1";
    // The first tags all differ, so the count must repay ranking one for each fact.
    for (repeats, is_stock) in [(1, true), (40, false)] {
        let (ctx, folder) = (star(repeats).await, tempfile::tempdir().unwrap());
        store(&ctx, "kinds", "parquet", folder.path()).await;
        let plan = assert_choice(&ctx, sql, is_stock).await;
        // What was loaded is not filtered a second time.
        assert_eq!(plan.matches("FilterExec").count(), 1, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tables_in_memory_are_sampled_before_a_count_is_planned() {
    // Under the last condition, each key is left once.
    for (repeats, condition, is_stock) in [(1, "y > 1", true), (40, "y > 1", false), (9, "y = 1", true)] {
        let ctx = star(repeats).await;
        let sql = format!("SELECT y, MAX(tag), SUM(x) FROM facts JOIN kinds USING (k) WHERE {condition} GROUP BY 1");
        assert_eq!(plans_a_count(&ctx, &sql).await, !is_stock, "{sql}");
        assert_choice(&ctx, &sql, is_stock).await;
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
            format!("SELECT day, COUNT(DISTINCT tag), COUNT(DISTINCT tag || 'x') FROM facts WHERE {test} GROUP BY 1");
        assert_eq!(plans_a_count(&ctx, &sql).await, bound == "2e13");
        let rows = seen.swap(0, Ordering::Relaxed);
        assert!(sampled.contains(&rows), "{rows} rows for {sql}");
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
