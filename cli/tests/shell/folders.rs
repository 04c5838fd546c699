//! Folders and patterns: many files as one table.

use crate::harness::{Run, Sandbox};

fn with(files: &[(&str, &str)]) -> Sandbox {
    let sandbox = Sandbox::new();
    files.iter().for_each(|(name, content)| sandbox.write(&format!("d/{name}"), content));
    sandbox
}

fn both(a: &str, b: &str) -> Run {
    with(&[("a.csv", a), ("b.csv", b)]).sql(&[], "FROM 'd/*.csv' ORDER BY 1")
}

#[test]
fn columns_are_matched_by_name_and_their_types_widened() {
    both("id,n\n1,2\n", "N;ID\n2,5;2\n").prints("id,n\n1,2.0\n2,2.5\n");
    both("id\n7\n", "id\n007\n07\n").prints("id\n007\n07\n7\n");
    both("id,n\n1,1.50\n", "id,n\n2,x\n").prints("id,n\n1,1.50\n2,x\n");
    both("id,n\n1,9007199254740993\n", "id,n\n2,0.5\n").prints("id,n\n1,9007199254740993\n2,0.5\n");
    both("id,n\n1,NA\n", "id,n\n2,5\n").prints("id,n\n1,\n2,5\n");
    both("at\n2024-01-02\n", "at\n2024-01-03 04:05:06\n").prints("at\n2024-01-02T00:00:00\n2024-01-03T04:05:06\n");
    both("day\n01/02/2024\n", "day\n25/02/2024\n").prints("day\n2024-02-01\n2024-02-25\n");
    both("id\n1\n", "id,n\n2,5\n").prints("id,n\n1,\n2,5\n").reports(&["a.csv: the file lacks the column(s) n"]);
}

#[test]
fn no_first_row_is_lost() {
    both("1,2\n", "3,4\n").prints("column_1,column_2\n1,2\n3,4\n");
    both("ann,bo\nbo,cy\n", "di,ed\nfay,gus\n").prints("column_1,column_2\nann,bo\nbo,cy\ndi,ed\nfay,gus\n");
    both("who,whom\nann,bo\n", "whom,who\ndi,cy\n").prints("who,whom\nann,bo\ncy,di\n");
    both("id,n\n1,2\n", "id,n\n").prints("id,n\n1,2\n");
    both("id,n\n1,2\n", "").prints("id,n\n1,2\n");
}

#[test]
fn files_that_are_no_table_are_named_with_their_difference() {
    both("id,n\n1,2\n", "id,m\n3,4\n").fails(&[
        "d/a.csv and d/b.csv",
        "first has n",
        "second has m",
        "--missing-columns",
    ]);
    both("id,n\n1,2\n", "3,4\n").fails(&["d/a.csv and d/b.csv", "the second has none"]);
    both("1,2\n", "3,4,5\n").fails(&["d/a.csv and d/b.csv", "2 column(s)"]);
    both("id,n\n1,2\n", "id,n\n3,4\n5\n").fails(&["d/b.csv, line 3"]);
    let sandbox = with(&[("a.csv", "id,n\n1,2\n"), ("b.csv", "id,m\n3,4\n"), ("c.json", "{\"id\": 5}")]);
    sandbox.sql(&[], "FROM 'd/*.csv?missing-columns=pad' ORDER BY 1").prints("id,n,m\n1,2,\n3,,4\n");
    sandbox.sql(&[], "FROM 'd/'").fails(&["d/a.csv and d/c.json", "the second JSON"]);
    sandbox.sql(&[], "FROM 'd/*.tsv'").fails(&["no file matches"]);
}

#[test]
fn folders_of_keys_and_values_are_columns() {
    let files = [
        ("year=2023/city=New%20York/a.csv", "n\n1\n"),
        ("year=2024/city=007/a.csv", "n\n2\n"),
        ("year=2024/city=__HIVE_DEFAULT_PARTITION__/a.csv", "# note\nn\n3\n"),
        ("_SUCCESS", ""),
    ];
    let sandbox = with(&files);
    for path in ["d/", "./d", "d/*/*/*.csv", "d/**/*.csv", "d/*.csv", "d/*"] {
        sandbox
            .sql(&[], &format!("FROM '{path}' ORDER BY n"))
            .prints("n,year,city\n1,2023,New York\n2,2024,007\n3,2024,\n");
    }
    let plan = sandbox.sql(&[], "EXPLAIN FORMAT indent SELECT n FROM 'd/' WHERE year + 1 = 2024");
    assert!(plan.ok().contains("year=2023") && !plan.ok().contains("year=2024/"), "{plan:?}");
    sandbox.sql(&["--data", "."], "SELECT sum(n) s FROM d WHERE year = '2024'").prints("s\n5\n");
}

#[test]
fn a_folder_says_what_it_leaves_out() {
    let sandbox = with(&[
        ("a.csv", "n\n1\n"),
        ("old/a.csv", "n\n2\n"),
        ("plot.png", "x"),
        (".a.csv.crc", "x"),
        ("README.txt", "x"),
    ]);
    sandbox.sql(&[], "FROM 'd/'").prints("n\n1\n").reports(&["left out 2 other"]);
    sandbox.sql(&[], "SELECT sum(n) s FROM 'd/**/*.csv'").prints("s\n3\n");
}

#[test]
fn data_makes_a_table_of_a_folder_and_lists_only_those_that_are_one() {
    let sandbox =
        with(&[("good/1.csv", "n\n1\n"), ("good/2.csv", "n\n2\n"), ("bad/1.csv", "n\n1\n"), ("bad/2.csv", "m\n2\n")]);
    let names = "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'";
    sandbox.sql(&["--data", "d"], names).prints("table_name\ngood\n");
    sandbox.sql(&["--data", "d"], "SELECT sum(n) s FROM good").prints("s\n3\n");
    sandbox.sql(&["--data", "d"], "FROM bad").fails(&["cannot be one table"]);
}

#[test]
fn a_thousand_clean_files_are_read_in_place_and_reported_in_a_few_lines() {
    let sandbox = Sandbox::new();
    (0..1000).for_each(|n| sandbox.write(&format!("d/{n}.csv"), format!("n,tag\n{n},a{n} \n")));
    let run = sandbox.sql(&[], "SELECT sum(n) s FROM 'd/*.csv'; EXPLAIN FORMAT indent FROM 'd/*.csv'");
    run.shows(&["s\n499500\n", "/d/0.csv"]).reports(&["1000 file(s)", "999 more like it"]);
    assert!(run.stderr.lines().count() <= 2 && !run.stdout.contains("sharpcq-copy"), "{run:?}");
}

#[test]
fn binary_files_and_json_are_widened_too() {
    for format in ["parquet", "arrow", "json"] {
        let sandbox = Sandbox::new();
        let rows = [r#"CAST(1 AS INT) AS "ID", 7 AS tag"#, "'007' AS tag, 2.5 AS id, true AS more"];
        let copies =
            rows.iter().zip(1..).map(|(row, part)| format!("COPY (SELECT {row}) TO 'd/part={part}/t.{format}';"));
        let copies =
            if format == "json" { copies.collect::<String>().replace("\"ID\"", "id") } else { copies.collect() };
        sandbox.sql(&[], &copies).ok();
        sandbox
            .sql(&[], "SELECT id, tag, more, part FROM 'd/' ORDER BY 1")
            .prints("id,tag,more,part\n1.0,7,,1\n2.5,007,true,2\n");
    }
    let sandbox = Sandbox::new();
    sandbox.sql(&[], "COPY (SELECT 1 a) TO 'd/1.parquet'; COPY (SELECT [1] a) TO 'd/2.parquet'").ok();
    sandbox.sql(&[], "FROM 'd/'").fails(&["d/1.parquet and d/2.parquet", "column a is integer in the first and list"]);
}

#[test]
fn a_folder_takes_new_rows_and_is_listed_again() {
    let sandbox = Sandbox::new();
    sandbox.sql(&[], "COPY (SELECT 1 n) TO 'd/1.parquet'").ok();
    let script =
        "INSERT INTO t VALUES (2); SELECT sum(n) s FROM t; COPY (SELECT 4 n) TO 'd/3.parquet'; SELECT sum(n) s FROM t";
    sandbox.sql(&["--table", "t=d/"], script).prints("count\n1\ns\n3\ncount\n1\ns\n7\n");
}
