//! Each worker gets only its part of a large input.

use super::{Cluster, PAIRS, SPREAD, by_task};

const COMPARED: &str = "SELECT count(*) FROM t a JOIN u b ON a.key = b.key AND a.at < b.at";

/// Two tables of 20,000 rows, whose keys are the expression `key`.
fn make_tables(cluster: &Cluster, key: &str) -> &'static str {
    let copy = |name, factor| {
        format!(
            "COPY (SELECT {key} AS key, value * {factor} % 9973 AS at FROM range(20000) ORDER BY 1) TO '{name}.parquet'
             OPTIONS ('format.max_row_group_size' 500);"
        )
    };
    cluster.expected(&(copy("t", 7) + &copy("u", 11)));
    "CREATE VIEW t AS FROM 't.parquet'; CREATE VIEW u AS FROM 'u.parquet';"
}

/// Checks the answer and the grid, and gives the most rows that a worker has loaded.
#[track_caller]
fn most_rows(cluster: &Cluster, (tables, sql): (&str, &str), grid: &str) -> f64 {
    cluster.sql(&format!("{SPREAD} {tables} {sql}")).prints(&cluster.expected(&format!("{tables} {sql}")));
    let run = cluster.sql(&format!("{SPREAD} {tables} EXPLAIN ANALYZE VERBOSE {sql}"));
    let rows = by_task(run.shows(&[&format!("grid: {grid}")]), "input_rows").into_iter();
    rows.map(|own| own.strip_suffix(" K").map_or_else(|| own.parse(), |k| k.parse().map(|k: f64| 1e3 * k)).unwrap())
        .fold(0.0, f64::max)
}

#[test]
fn distinct_pairs_divide_both_tables() {
    let sql = "SELECT count(DISTINCT a.at, b.at) FROM t a JOIN u b ON a.key = b.key";
    for (workers, ways) in [(4, 2), (5, 2), (9, 3)] {
        let cluster = Cluster::start(workers, "");
        let (tables, grid) =
            (make_tables(&cluster, "value % 5000"), format!("{ways} shares of a.at × {ways} shares of b.at"));
        assert!(most_rows(&cluster, (tables, sql), &grid) < 44_000.0 / f64::from(ways));
    }
}

#[test]
fn a_join_key_divides_the_tables_unless_it_has_a_heavy_value() {
    let cluster = Cluster::start(4, "");
    assert!(most_rows(&cluster, (make_tables(&cluster, "value % 5000"), COMPARED), "4 shares of a.key") < 11_000.0);
    let heavy = make_tables(&cluster, "CASE WHEN value % 10 > 0 THEN 2500 ELSE value % 5000 END");
    assert!(most_rows(&cluster, (heavy, COMPARED), "2 shares of a.at × 2 shares of b.at") < 22_000.0);
}

#[test]
fn statistics_that_hide_a_heavy_key_do_not_bring_the_stock_join() {
    let cluster = Cluster::start(4, "");
    let tables = make_tables(&cluster, "CASE WHEN value % 10 > 0 THEN 2500 ELSE value END");
    cluster.sql(&format!("{SPREAD} {tables} EXPLAIN {COMPARED}")).shows(&["grid: 2 shares of a.at × 2 shares of b.at"]);
    cluster.sql(&format!("{tables} EXPLAIN {COMPARED}")).shows(&["SharpCountExec", "tasks=4"]);
}

#[test]
fn patterns_and_several_counts_are_right_on_a_grid() {
    let cluster = Cluster::start(4, "");
    let squares = "SELECT count(*) FROM e a, e b, e c, e d
        WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src AND d.dst = a.src AND a.src <> c.src AND b.src <> d.src";
    let several = "SELECT a.kind, count(DISTINCT a.src, b.dst), count(DISTINCT b.kind, a.src), max(b.dst)
        FROM e a LEFT JOIN e b ON a.dst = b.src AND b.kind < 3 GROUP BY 1 ORDER BY 1";
    cluster.agrees(&format!("{PAIRS}; {squares}; {several}"));
    cluster.sql(&format!("{SPREAD} EXPLAIN {squares}")).shows(&["SharpDealExec", "shares of"]);
    for setting in ["max_tasks_per_stage = 3", "max_tasks_per_stage = 7", "max_tasks_per_stage = 1"] {
        cluster.sql(&format!("{SPREAD} SET distributed.{setting}; {PAIRS}")).prints(&cluster.expected(PAIRS));
    }
}

#[test]
fn a_small_input_is_broadcast_beside_a_large_one() {
    let cluster = Cluster::start(4, "");
    let tables = format!(
        "{} SET distributed.file_scan_config_bytes_per_partition = 20000;",
        make_tables(&cluster, "value % 200")
    );
    let sql = "SELECT count(DISTINCT a.src, b.at) FROM e a JOIN u b ON a.dst = b.key";
    cluster.sql(&format!("{tables} EXPLAIN {sql}")).shows(&[
        "grid: 4 shares of b.at",
        "NetworkBroadcastExec",
        "parts=[1/4]",
    ]);
}
