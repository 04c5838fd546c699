//! What a new user tries first.

use std::fs;

use crate::harness::Sandbox;

const PAIRS: &str = "SELECT count(DISTINCT a.src, b.dst) FROM edges a JOIN edges b ON a.dst = b.src WHERE 'x' <> '<'";

fn edges() -> Sandbox {
    Sandbox::with("edges.csv", "src,dst\n1,2\n2,3\n2,4\n")
}

#[test]
fn from_alone_selects_every_column() {
    let script = "FROM 'edges.csv' WHERE dst = 4; SELECT max(dst) m FROM (FROM 'edges.csv'); \
        CREATE TABLE t AS FROM 'edges.csv'; FROM t ORDER BY dst LIMIT 1; FROM t SELECT min(src) m";
    edges().sql(&[], script).prints("src,dst\n2,4\nm\n4\nsrc,dst\n1,2\nm\n1\n");
    let nested = "FROM (FROM 'edges.csv' WHERE src = 2) WHERE dst IN (SELECT 3 WHERE true) \
        UNION ALL FROM 'edges.csv' WHERE src = 1 ORDER BY dst";
    edges().sql(&[], nested).prints("src,dst\n1,2\n2,3\n");
    edges().sql(&[], "FROM 'edges.csv' WHERE").fails(&["Expected"]);
}

#[test]
fn files_on_the_command_line_are_tables() {
    let sandbox = edges();
    sandbox.write("My Names/1.json", r#"{"id": 4, "name": "Di"}"#);
    let sql = "SELECT name FROM edges JOIN my_names ON id = dst";
    sandbox.run(&["edges.csv", "My Names", "-q", "--format", "csv", "-c", sql]).prints("name\nDi\n");
    sandbox.run(&["edges.csv", "./edges.csv"]).fails(&["second table edges", "--table"]);
    sandbox.run(&["-q", "--format", "csv", "-c", sql, "edges.csv", "My Names"]).prints("name\nDi\n");
    sandbox.run(&["draw", "edges.csv", PAIRS]).reports(&["Wrote plan.svg"]).ok();
    sandbox.run(&["bench", PAIRS, "edges.csv"]).shows(&["speed-up"]);
    sandbox.run(&["bench", "edges.csv"]).fails(&["give a query"]);
    sandbox.run(&["report.sql"]).fails(&["-f report.sql"]);
    sandbox.run(&["SELECT 1"]).fails(&["no such file", "-c"]);
}

#[test]
fn a_missing_table_says_what_to_do() {
    let sandbox = edges();
    sandbox.sql(&[], "FROM edges").fails(&["no tables yet"]);
    sandbox.sql(&[], "FROM edges.csv").fails(&["FROM 'edges.csv'"]);
    sandbox.sql(&[], "FROM 'egdes.csv'").fails(&["no file egdes.csv"]);
    sandbox.sql(&["--data", "."], "FROM egdes").fails(&["The tables are edges."]);
}

#[test]
fn a_picture_takes_one_command() {
    let sandbox = edges();
    let read = |name| fs::read_to_string(sandbox.path(name)).unwrap();
    sandbox.run(&["draw", "--data", ".", PAIRS]).reports(&["Wrote plan.svg"]).ok();
    let picture = read("plan.svg");
    assert!(
        picture.starts_with("<svg") && picture.contains("covered by a") && picture.contains("hybrid, width 1"),
        "{picture}"
    );

    sandbox.sql(&["--data", "."], &format!("\\draw same.svg {PAIRS};\n\\draw plan.dot {PAIRS}")).ok();
    assert_eq!(read("same.svg"), picture);
    assert!(read("plan.dot").starts_with("graph sharpcq"));
    sandbox.run(&["draw", "SELECT 1"]).fails(&["no decomposition to draw"]);
    sandbox.run(&["draw", "-o", "plan.png", "SELECT 1"]).fails(&[".svg"]);
}

#[test]
fn bench_writes_a_chart() {
    let sandbox = edges();
    sandbox.run(&["bench", "--data", ".", "--chart", "times.svg", PAIRS, "FROM edges"]).shows(&["speed-up"]);
    let chart = fs::read_to_string(sandbox.path("times.svg")).unwrap();
    assert!(chart.contains(">query 1<") && chart.contains(">query 2<") && !chart.contains("NaN"), "{chart}");
}
