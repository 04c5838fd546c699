//! When the first rows of a file are read, and what they tell.

use super::{analyzed, plans_a_count, store};
use crate::support::{run, session};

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
