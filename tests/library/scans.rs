//! Large Parquet files, whose pages of keys we decompress ourselves. Small batches make small files large.

use std::path::Path;

use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sharpcq::SharpCqContextExt;
use itertools::iproduct;

use crate::support::{rows, run, stock_rows, text};

const VISITS: &str = "SELECT [value] AS nested, value AS id, value * value / 7 % 100003 AS page, \
    NULLIF(value * 31 % 907, 5) AS person, CASE WHEN value > 100 THEN NULL ELSE value END AS rare, \
    value * 6364136223846 % 9007199254740881 AS noise, to_timestamp_seconds(value / 3) AS at, \
    arrow_cast(NULLIF('k' || (value % 5), 'k4'), 'Utf8View') AS kind, value % 2 AS half FROM range(30000)";

const QUERIES: [&str; 6] = [
    "COUNT(DISTINCT id), SUM(page), COUNT(rare), MAX(noise), MIN(at) FROM people JOIN visits USING (person)",
    "COUNT(DISTINCT page) FROM people JOIN visits USING (person) WHERE kind = 'k1' OR kind = 'k33'",
    "COUNT(DISTINCT page) FROM people JOIN visits USING (person) WHERE id < 2500",
    "COUNT(DISTINCT page) FROM people JOIN visits USING (person) WHERE id > 40 AND NOT (kind = 'k2' OR rare = 7)",
    "COUNT(DISTINCT nested), SUM(id + 1), SUM(half) FROM people JOIN visits USING (person)",
    "COUNT(*) FROM visits a JOIN visits b USING (page) WHERE a.kind = 'k0' AND b.kind = 'k3'",
];

async fn session() -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(3).with_batch_size(64);
    let ctx = SessionContext::new_with_config(config).enable_sharpcq();
    run(&ctx, "CREATE TABLE people AS SELECT value % 900 AS person FROM range(1300)").await;
    run(&ctx, "SET sharpcq.strategy = 'structural'; SET datafusion.optimizer.repartition_file_min_size = 1").await;
    ctx
}

async fn write(ctx: &SessionContext, query: &str, path: &Path, options: &str) {
    let options = format!("'format.compression' 'snappy', 'format.max_row_group_size' '7000' {options}");
    run(ctx, &format!("COPY ({query}) TO '{}' STORED AS PARQUET OPTIONS ({options})", path.display())).await;
}

async fn check(ctx: &SessionContext) {
    for query in QUERIES {
        let sql = format!("SELECT {query}");
        assert_eq!(rows(ctx, &sql).await.unwrap(), stock_rows(ctx, &sql).await, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_page_gives_the_rows_that_datafusion_reads() {
    let folder = tempfile::tempdir().unwrap();
    for (version, dictionary) in iproduct!(["1.0", "2.0"], [true, false]) {
        let (ctx, path) = (session().await, folder.path().join(format!("{version}-{dictionary}.parquet")));
        let options = format!(
            ", 'format.writer_version' '{version}', 'format.dictionary_enabled' '{dictionary}', \
            'format.data_page_row_count_limit' '2000', 'format.bloom_filter_on_write' 'true'"
        );
        write(&ctx, VISITS, &path, &options).await;
        run(&ctx, &format!("CREATE EXTERNAL TABLE visits STORED AS PARQUET LOCATION '{}'", path.display())).await;
        check(&ctx).await;
        run(&ctx, "SET datafusion.execution.parquet.pushdown_filters = true").await;
        check(&ctx).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn files_of_one_table_may_differ_in_the_order_and_types_of_their_columns() {
    let (ctx, folder) = (session().await, tempfile::tempdir().unwrap());
    let others = "kind, at, noise, nested, page, id";
    let variants = ["person, rare", "CAST(person AS INT) AS person, rare", "person"];
    for (half, columns) in variants.into_iter().enumerate() {
        let path = folder.path().join(format!("half={half}/part.parquet"));
        write(&ctx, &format!("SELECT {columns}, {others} FROM ({VISITS})"), &path, "").await;
    }
    let columns = "id BIGINT, page BIGINT, person BIGINT, rare BIGINT, noise BIGINT, at TIMESTAMP(0), kind VARCHAR, \
        nested BIGINT[], half INT";
    let location = format!("PARTITIONED BY (half) LOCATION '{}/'", folder.path().display());
    run(&ctx, &format!("CREATE EXTERNAL TABLE visits ({columns}) STORED AS PARQUET {location}")).await;
    check(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn row_groups_are_still_skipped_where_that_pays() {
    let (ctx, folder) = (session().await, tempfile::tempdir().unwrap());
    let path = folder.path().join("visits.parquet");
    write(&ctx, VISITS, &path, ", 'format.data_page_row_count_limit' '1000', 'format.write_batch_size' '100'").await;
    run(&ctx, &format!("CREATE EXTERNAL TABLE visits STORED AS PARQUET LOCATION '{}'", path.display())).await;
    for (first, read) in [(21_000, "9.00 K"), (1_500, "30.00 K")] {
        let sql = format!("SELECT COUNT(DISTINCT page) FROM visits JOIN people USING (person) WHERE id >= {first}");
        let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await;
        let scan = plan.lines().find(|line| line.contains("file_type=parquet")).unwrap();
        assert!(scan.contains(&format!("output_rows={read}")), "{scan}");
    }
}
