//! The output, flags and session that the shell shares with `datafusion-cli`.

use crate::harness::{BINARY, Run, Sandbox};

#[test]
fn a_result_is_a_table_then_its_row_count_and_time() {
    let run = Sandbox::new().run(&["-c", "SELECT NULL a"]);
    let (result, time) = run.ok().split_once("Elapsed ").unwrap();
    assert_eq!(result, "+------+\n| a    |\n+------+\n| NULL |\n+------+\n1 row(s) fetched. \n");
    assert!(time.strip_suffix(" seconds.\n\n").unwrap().parse::<f64>().is_ok());
}

#[test]
fn every_statement_is_timed_in_csv_too() {
    let sandbox = Sandbox::with("t.csv", "a\n1\n");
    let script = "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 't.csv'; SET sharpcq.enabled = false; SELECT * FROM t";
    let run = sandbox.run(&["--format", "csv", "-c", script]);
    assert_eq!(run.ok().matches(" row(s) fetched. \nElapsed ").count(), 3);
}

#[test]
fn maxrows_cuts_tables_only() {
    let sandbox = Sandbox::new();
    let run =
        |format| sandbox.run(&["--maxrows", "2", "-b", "2", "--format", format, "-c", "SELECT * FROM range(100)"]);
    assert!(!run("table").shows(&["| 1 ", "| . ", "100 row(s) fetched. (First 2 displayed"]).stdout.contains("| 2 "));
    run("csv").shows(&["\n99\n"]);
    run("json").shows(&[r#"{"value":99}]"#]);
}

#[test]
fn explain_draws_a_whole_tree() {
    Sandbox::new().run(&["--maxrows", "0", "-c", "EXPLAIN SELECT 1"]).shows(&["┌──", "ProjectionExec"]);
}

#[test]
fn the_table_functions_of_datafusion_cli_are_there() {
    let script = "COPY (SELECT 1 a) TO 't.parquet'; SELECT num_values FROM parquet_metadata('t.parquet');
                  SELECT * FROM metadata_cache(), statistics_cache(), list_files_cache() LIMIT 0";
    Sandbox::new().sql(&[], script).prints("count\n1\nnum_values\n1\n");
}

#[test]
fn a_file_is_described_alike_by_its_name_and_in_its_folder() {
    let sandbox = Sandbox::new();
    sandbox.sql(&[], "COPY (SELECT 1 a) TO 'sub/t.parquet'").ok();
    let described = |location| {
        let table = format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{location}'");
        let script = format!("{table}; SELECT file_modified, file_size_bytes, e_tag FROM metadata_cache()");
        sandbox.sql(&[], &script).ok().to_owned()
    };
    assert_eq!(described("sub/t.parquet").lines().count(), 2);
    assert_eq!(described("sub/t.parquet"), described("sub/"));
}

#[test]
fn flags_reach_the_session() {
    let sandbox = Sandbox::with("sub/t.csv", "a\n1\n");
    sandbox.sql(&["-b", "77"], "SHOW datafusion.execution.batch_size").shows(&["77"]);
    sandbox.sql(&["-d", "3g"], "SHOW datafusion.runtime.max_temp_directory_size").shows(&["3G"]);
    sandbox.sql(&["-p", "sub"], "SELECT * FROM 't.csv'").prints("a\n1\n");
    let hungry = "SELECT cardinality(array_agg(value)) FROM range(1000000)";
    sandbox.sql(&["-m", "1m"], hungry).fails(&["Resources exhausted", "greedy"]);
    sandbox.sql(&["-m", "1MB", "--mem-pool-type", "fair"], hungry).fails(&["Resources exhausted", "fair"]);
    sandbox.sql(&["-m", "lots"], "SELECT 1").fails(&["such as 512m"]);
}

#[test]
fn the_log_goes_to_standard_error_when_asked_for() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(BINARY);
    command.env("SHARPCQ_LOG", "datafusion_optimizer=debug").args(["-q", "--format", "csv", "-c", "SELECT 1 a"]);
    Run::from(command.output().unwrap()).prints("a\n1\n").reports(&["DEBUG"]);
    assert_eq!(sandbox.sql(&[], "SELECT 1").stderr, "");
}

#[test]
fn create_external_table_detects_nothing() {
    let sandbox = Sandbox::with("t.csv", "UserId\n007\n");
    let run = sandbox.sql(&[], "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 't.csv'; SELECT * FROM t");
    assert_eq!(run.prints("UserId\n7\n").stderr, "");
}
