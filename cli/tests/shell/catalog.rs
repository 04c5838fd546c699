//! `--table`, `--data` and `FROM 'file'`.

use std::fs;

use crate::harness::Sandbox;

#[test]
fn table_names_a_file() {
    let sandbox = Sandbox::with("my files [1]/a.CSV", "x\n1\n2\n");
    sandbox.write("b", "x;y\n2;b\n");
    let tables = ["--table", "A=my files [1]/a.CSV", "--table", "b=b"];
    sandbox.sql(&tables, "SELECT y FROM a JOIN B USING (x)").prints("y\nb\n");
    sandbox.sql(&tables, "DROP TABLE a; CREATE TABLE a AS SELECT 5 x; SELECT * FROM a").prints("x\n5\n");
    sandbox.sql(&["--table", "t=nowhere.csv"], "SELECT 1").fails(&["nowhere.csv", "no such file"]);
    sandbox.sql(&["--table", "b"], "SELECT 1").fails(&["NAME=PATH"]);
}

#[test]
fn table_takes_a_directory_or_a_pipe() {
    let sandbox = Sandbox::new();
    sandbox.sql(&[], r#"COPY (SELECT 1 "Id") TO 'd/1.parquet'; COPY (SELECT 2 "Id") TO 'd/2.parquet'"#).ok();
    sandbox.sql(&["--table", "t=d/"], "SELECT sum(id) s FROM t").prints("s\n3\n");
    let args = ["-q", "--format", "csv", "--table", "t=/dev/stdin", "-c", "SELECT b FROM t; SELECT a FROM t"];
    sandbox.pipe(&args, "a;b\n1;2\n").prints("b\n2\na\n1\n");
}

#[test]
fn data_makes_a_table_of_each_data_file() {
    let sandbox = Sandbox::with("d/Wiki-Vote.txt", "1 2\n");
    sandbox.write("d/users.jsonl", r#"{"id": 1}"#);
    sandbox.write("d/README.txt", "Some data.");
    sandbox.write("d/plot.png", "");
    let names = "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1";
    sandbox.sql(&["--data", "d"], names).prints("table_name\nusers\nwiki_vote\n");

    sandbox.write("d/broken.csv", "a,b\n1,2\n3\n");
    sandbox.sql(&["--data", "d"], "SELECT column_2 FROM wiki_vote JOIN users ON id = column_1").prints("column_2\n2\n");
    sandbox.sql(&["--data", "d"], "SELECT * FROM broken").fails(&["broken.csv, line 3"]);

    sandbox.write("d/users.csv", "id\n2\n");
    sandbox.sql(&["--data", "d"], "SELECT * FROM users").fails(&["users.csv or", "--table users=PATH"]);
    sandbox.sql(&["--data", "d", "--table", "users=d/users.csv"], "SELECT * FROM users").prints("id\n2\n");
}

#[test]
fn options_after_a_path_apply_to_that_file_alone() {
    let sandbox = Sandbox::with("t.csv", "d\n01/02/2024\n");
    let args = ["--date-order", "dmy", "--table", "us=t.csv?date-order=mdy&header=yes"];
    let sql = "SELECT * FROM us; SELECT * FROM 't.csv'; SELECT * FROM 't.csv?text=d'";
    sandbox.sql(&args, sql).prints("d\n2024-01-02\nd\n2024-02-01\nd\n01/02/2024\n");
    sandbox.sql(&["--date-order", "dmy"], "SELECT * FROM 't.csv?header=yes'").prints("d\n2024-02-01\n");
    sandbox.sql(&[], "SELECT * FROM 't.csv?date-order=ydm'").fails(&["ydm", "dmy, mdy"]);
}

#[test]
fn a_file_is_examined_again_only_when_it_changes() {
    let sandbox = Sandbox::with("t.csv", "a\n1\n");
    let read = "SELECT * FROM 't.csv';";
    let run = sandbox.sql(&[], &format!("{read} {read} COPY (SELECT 'text' b) TO 't.csv'; {read}"));
    assert_eq!(run.prints("a\n1\na\n1\ncount\n1\nb\ntext\n").stderr.lines().count(), 2);
}

#[test]
fn a_clean_file_is_scanned_in_place_and_another_through_a_copy_that_is_deleted() {
    let rows = "id,name,score,day,at\r\n007,\"Lee, A\",1.5,2024-01-02,2024-01-02T03:04:05Z\r\n7,,,,\r\n";
    let sandbox = Sandbox::with("clean.csv", rows);
    sandbox.write("titled.csv", format!("# title\n{rows}"));
    let plan = |file| sandbox.sql(&[], &format!("EXPLAIN FORMAT indent SELECT * FROM '{file}'"));
    plan("clean.csv").shows(&["/clean.csv]]", "file_type=csv"]);
    plan("titled.csv").shows(&["/tmp/sharpcq-"]);
    let all = |file| sandbox.sql(&[], &format!("SELECT * FROM '{file}'"));
    all("titled.csv").prints(all("clean.csv").ok());
    assert_eq!(fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}
