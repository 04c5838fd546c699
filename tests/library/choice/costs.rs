//! What each plan is charged for.

use super::{analyzed, star, store};
use crate::support::{run, session, text};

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
            format!("SELECT day, COUNT(DISTINCT tag), COUNT(DISTINCT tag || 'x') FROM facts WHERE {test} GROUP BY 1");
        let plan = analyzed(&ctx, &sql).await;
        assert_eq!(plan.contains("the stock plan ran"), is_stock, "{sql}\n{plan}");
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

#[tokio::test]
async fn a_count_of_tuples_is_not_left_to_datafusion() {
    let plan = analyzed(&star(1).await, "SELECT MIN(x), COUNT(DISTINCT x, y) FROM facts JOIN kinds USING (k)").await;
    assert!(!plan.contains("the stock plan ran"), "{plan}");
}
