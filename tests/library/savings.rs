//! Large inputs, which are narrowed, numbered and condensed as they arrive. Small batches make small tables large.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sharpcq::SharpCqContextExt;

use crate::support::{metric, rows, run, stock_rows, text};

const SALES: usize = 60_000;

async fn shop(memory: Option<usize>) -> SessionContext {
    let runtime = memory.into_iter().fold(RuntimeEnvBuilder::new(), |own, bytes| own.with_memory_limit(bytes, 1.0));
    let config = SessionConfig::new().with_target_partitions(3).with_batch_size(128);
    let ctx = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).enable_sharpcq();
    let sales = [
        "value AS id, value * 7 % 60001 AS shuffled, least(value, 59998) AS almost_id",
        "NULLIF(value * value / 7 % 503, 17) AS buyer, value / 100 AS day, 'shop ' || (value * 13 % 7) AS shop",
        "'a code that is too long for a view ' || (value * value / 3 % 30011) AS code",
        "NULLIF(value * 31 % 97 - 40, 3) AS units, CAST(value % 1000 / 8.0 AS DECIMAL(9, 3)) AS price, value / 4.0 AS kilos",
        "CASE WHEN value > 59000 THEN value * 100000000000 ELSE value END AS wide",
        "CAST(value * 3 AS BIGINT UNSIGNED) AS stock",
    ];
    run(&ctx, &format!("CREATE TABLE sales AS SELECT {} FROM range({SALES})", sales.join(", "))).await;
    run(&ctx, "CREATE TABLE cards AS SELECT NULLIF(value % 550, 3) AS buyer, value % 6 AS kind FROM range(1200)").await;
    run(&ctx, "CREATE TABLE shops AS SELECT 'shop ' || (value % 9) AS shop, value % 2 AS kind FROM range(14)").await;
    run(&ctx, "SET sharpcq.strategy = 'structural'").await;
    ctx
}

/// Each with whether the sales are condensed.
const QUERIES: [(&str, bool); 16] = [
    ("COUNT(*), COUNT(units), SUM(units), MIN(units), MAX(units) FROM cards JOIN sales USING (buyer)", true),
    ("COUNT(*), SUM(price), AVG(price), SUM(kilos), MAX(wide) FROM cards LEFT JOIN sales USING (buyer)", true),
    ("COUNT(DISTINCT id), COUNT(DISTINCT shuffled), COUNT(*) FROM cards LEFT JOIN sales USING (buyer)", true),
    ("COUNT(*), COUNT(*) FILTER (WHERE units > 9), SUM(wide) FROM cards c JOIN sales ON day = c.buyer", true),
    ("shop, COUNT(*), SUM(day) FROM cards JOIN sales ON cards.buyer = day % 3", true),
    ("SUM(units), COUNT(*) FROM shops JOIN sales USING (shop)", true),
    ("SUM(wide) FROM cards JOIN sales USING (buyer)", true),
    ("SUM(stock), SUM(wide), COUNT(*) FROM cards LEFT JOIN sales USING (buyer)", true),
    ("SUM(buyer), COUNT(*) FROM shops LEFT JOIN sales USING (shop)", true),
    ("COUNT(DISTINCT buyer), COUNT(*) FROM shops LEFT JOIN sales USING (shop)", false),
    ("COUNT(*), SUM(units) FROM cards c JOIN sales s ON s.buyer < c.buyer AND c.buyer < 9", true),
    // Its last two values are the same, by when the others are forgotten.
    ("COUNT(DISTINCT almost_id) FROM cards JOIN sales USING (buyer)", false),
    ("COUNT(DISTINCT wide) FROM cards JOIN sales USING (buyer)", false),
    ("SUM(COALESCE(units, 5)), MAX(code) FROM cards LEFT JOIN sales USING (buyer)", false),
    ("COUNT(DISTINCT b.day) FROM cards JOIN sales a USING (buyer) JOIN sales b USING (code)", false),
    ("COUNT(DISTINCT code), COUNT(code) FROM cards JOIN sales USING (buyer)", false),
];

#[tokio::test(flavor = "multi_thread")]
async fn answers_stay_the_same_and_memory_follows_the_keys() {
    let (roomy, tight) = (shop(None).await, shop(Some(3 << 20)).await);
    for (query, is_condensed) in QUERIES {
        let sql = format!("SELECT kind, {query} GROUP BY ALL");
        let expected = stock_rows(&roomy, &sql).await;
        for ctx in [&roomy, &tight] {
            assert_eq!(rows(ctx, &sql).await.unwrap_or_else(|error| panic!("{sql}: {error}")), expected, "{sql}");
        }
        assert_eq!(metric(&roomy, &sql, "input_rows").await < SALES / 2, is_condensed, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn text_that_does_not_fit_is_numbered_from_files() {
    let (roomy, tight) = (shop(None).await, shop(Some(2 << 20)).await);
    let sql = "SELECT COUNT(DISTINCT (a.day, b.day)) FROM sales a JOIN sales b USING (code)";
    assert_eq!(rows(&tight, sql).await.unwrap(), stock_rows(&roomy, sql).await);
    assert!(!text(&tight, &format!("EXPLAIN ANALYZE {sql}")).await.contains("JoinExec"));
    assert_eq!(metric(&tight, sql, "percent_counted").await, 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_key_may_be_larger_than_the_limit() {
    let ctx = shop(Some(2 << 20)).await;
    let visits = "(SELECT 1 AS buyer, value / 2 * 1000003 AS page FROM range(600000)) v";
    let sql = format!("SELECT COUNT(DISTINCT (kind, page)) FROM cards JOIN {visits} USING (buyer)");
    assert_eq!(text(&ctx, &sql).await, "900000");
    assert!(metric(&ctx, &sql, "passes").await > 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn narrowed_columns_of_many_batches_keep_their_values_and_nulls() {
    let ctx = shop(None).await;
    // In the second, the last values no longer fit in 32 bits.
    for page in ["value * 79193 % 1000003", "value * 79193 % 1000003 + value / 299000 * 5000000000"] {
        let visits = format!("(SELECT value * 97 % 541 AS buyer, NULLIF({page}, 5) AS page FROM range(300000)) v");
        let sql =
            format!("SELECT kind, COUNT(DISTINCT page), MAX(page) FROM cards JOIN {visits} USING (buyer) GROUP BY 1");
        run(&ctx, "SET datafusion.execution.target_partitions = 2").await;
        assert_eq!(rows(&ctx, &sql).await.unwrap(), stock_rows(&ctx, &sql).await);
    }
}
