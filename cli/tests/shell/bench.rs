//! `sharpcq bench`.

use serde_json::Value;

use crate::harness::{ENDLESS, Run, Sandbox};

/// Compares a query with another that stands in for its naive plan.
fn against(sql: &str, naive_sql: &str, options: &[&str]) -> Run {
    Sandbox::new().run(&[&["bench", sql, "--naive-query", naive_sql], options].concat())
}

#[test]
fn both_plans_are_measured_on_the_users_tables() {
    let sandbox = Sandbox::with("e.csv", "Src;Dst\n1;2\n2;3\n2;4\n");
    sandbox.write("setup.sql", "CREATE VIEW hop AS SELECT * FROM e; SELECT 'not shown';");
    let sql = r#"SELECT count(DISTINCT a."Src") FROM e a JOIN hop b ON a.dst = b.src"#;
    let args = ["bench", "--table", "e=e.csv", "-f", "setup.sql", sql];
    sandbox
        .run(&args)
        .shows(&["speed-up", "naive memory", "| same"])
        .reports(&["sharpcq plan, run 3", "naive plan, run 1"]);

    let report: Value = serde_json::from_str(sandbox.run(&[&args[..], &["--json"]].concat()).ok()).unwrap();
    let number = |pointer| report.pointer(pointer).and_then(Value::as_f64).unwrap();
    assert_eq!(report[0]["answers_checked"], true);
    assert!(number("/0/naive/peak_bytes") > 0.0);
    assert!((number("/0/speedup") * number("/0/sharpcq/seconds") - number("/0/naive/seconds")).abs() < 1e-9);
}

#[test]
fn the_naive_plan_runs_with_the_extension_off() {
    let sql = "SELECT value FROM information_schema.df_settings WHERE name IN ('sharpcq.enabled', 'enabled')";
    Sandbox::new().run(&["bench", sql]).fails(&["the answers differ", "(false)"]);
}

#[test]
fn answers_are_compared_as_multisets_with_rounding_allowed() {
    against("VALUES (1, 0.1 + 0.2), (2, NULL)", "VALUES (2, NULL), (1, 0.3)", &[]).shows(&["| same"]);
    against("VALUES (1), (1), (2)", "VALUES (1), (2), (2)", &[]).fails(&["differ", "(1)", "(2)"]);
    against("VALUES (1), (1)", "VALUES (1)", &[]).fails(&["2 rows"]);
    against("VALUES (0.3)", "VALUES (0.3001)", &[]).fails(&["differ"]);
    against("VALUES (1000000000000)", "VALUES (1000000000001)", &[]).fails(&["differ"]);
}

#[test]
fn the_naive_plan_is_cut_off_at_the_time_limit() {
    against("SELECT 1", ENDLESS, &["--time-limit", "0.3"]).shows(&["| > ", "cut off at the time limit"]);
    against("SELECT 1", ENDLESS, &["--time-limit", "0.3", "--json"])
        .shows(&["\"time_limit\"", "\"answers_checked\": false"]);
}

#[test]
fn a_naive_plan_that_runs_out_of_memory_is_reported() {
    let hungry = "SELECT cardinality(array_agg(value)) FROM range(1000000)";
    for limit in ["-m", "--naive-memory"] {
        against("SELECT 1", hungry, &[limit, "1m"]).shows(&["ran out of memory"]);
    }
}

#[test]
fn only_queries_are_timed_and_only_after_a_sound_set_up() {
    let sandbox = Sandbox::with("setup.sql", "SELEC;");
    sandbox.run(&["bench", "-f", "setup.sql", "SELECT 1"]).fails(&["nothing was timed"]);
    sandbox.run(&["bench", "COPY (SELECT 1) TO 'out.csv'"]).fails(&["not supported"]);
    assert!(!sandbox.path("out.csv").exists());
}
