//! Scripts, from files, from `-c` and from a pipe.

use std::io::{BufRead, BufReader, Write};

use encoding_rs::WINDOWS_1252;

use crate::harness::{BINARY, Run, Sandbox, utf16};

const QUIET: [&str; 3] = ["-q", "--format", "csv"];

fn from_file_and_pipe(script: impl AsRef<[u8]>) -> [Run; 2] {
    let sandbox = Sandbox::with("s.sql", &script);
    [sandbox.run(&[&QUIET[..], &["-f", "s.sql"]].concat()), sandbox.pipe(&QUIET, script)]
}

#[test]
fn a_script_goes_on_after_a_failure_and_then_fails() {
    let script = "SELECT 1 a; SELEC 2; SELECT * FROM missing;\nSELECT U&'\\zzzz';\nSELECT 3 b;";
    for run in from_file_and_pipe(script).into_iter().chain([Sandbox::new().sql(&[], script)]) {
        run.fails(&["SELEC", "missing"]);
        assert_eq!(run.stdout, "a\n1\nb\n3\n");
    }
}

#[test]
fn only_semicolons_between_statements_split() {
    let script = "#!/usr/bin/env sharpcq\n-- it's; a comment\nSELECT 'é;' AS \"x;\"; SELECT /* ;\n; */ 2 b; -- ;\n\
                  SELECT 'one;\n-- two;\n\\q' c;;\nSELECT $$;\n$$ d\n-- the end";
    for run in from_file_and_pipe(script) {
        run.prints("x;\né;\nb\n2\nc\n\"one;\n-- two;\n\\q\"\nd\n\";\n\"\n");
    }
}

#[test]
fn an_unclosed_string_fails_only_its_statement() {
    for run in from_file_and_pipe("SELECT 1 a; SELECT 'open;") {
        assert_eq!(run.fails(&["Unterminated"]).stdout, "a\n1\n");
    }
}

#[test]
fn scripts_run_whole_in_any_encoding_and_with_any_line_end() {
    let text = "-- first\r\nSELECT 'Zoë' a;\r\nSELECT 2 b;\r\n";
    let marked = format!("\u{feff}{text}");
    for script in [
        text.into(),
        text.replace('\n', "").into(),
        WINDOWS_1252.encode(text).0.into(),
        utf16(text),
        utf16(&marked),
        marked.into_bytes(),
    ] {
        for run in from_file_and_pipe(script) {
            run.prints("a\nZoë\nb\n2\n");
        }
    }
}

#[test]
fn backslash_commands_work_in_scripts() {
    let sandbox = Sandbox::with("inner.sql", "\u{feff}SELECT 1 a;");
    sandbox
        .pipe(&QUIET, "\\pset format nd-json\n\\i inner.sql\n\\q\nSELECT 2;")
        .prints("Output format is NdJson.\n{\"a\":1}\n");
    sandbox.pipe(&QUIET, "\\nonsense\n").fails(&["is not a command"]);
    sandbox.write("loop.sql", "\\i loop.sql");
    sandbox.run(&["-f", "loop.sql"]).fails(&["nested"]);
}

#[test]
fn a_missing_script_is_named() {
    Sandbox::new().run(&["-f", "nowhere.sql"]).fails(&["nowhere.sql"]);
}

#[test]
fn a_piped_statement_is_answered_before_the_pipe_closes() {
    let sandbox = Sandbox::new();
    let mut child = sandbox.command(BINARY).args(["-q", "--format", "nd-json"]).spawn().unwrap();
    writeln!(child.stdin.as_mut().unwrap(), "SELECT 1 a;").unwrap();
    let answer = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert_eq!(answer, r#"{"a":1}"#);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_startup_script_runs_first() {
    let sandbox = Sandbox::with(".datafusionrc", "CREATE VIEW v AS SELECT 1 a;");
    sandbox.pipe(&QUIET, "SELECT * FROM v").prints("a\n1\n");
    sandbox.write("other.sql", "CREATE VIEW v AS SELECT 2 a;");
    sandbox.sql(&["-r", "other.sql"], "SELECT * FROM v").prints("a\n2\n");
}

#[test]
fn the_shared_column_of_a_right_join_is_that_of_its_right_side() {
    let query = "SELECT count(DISTINCT value) AS n FROM range(1) a RIGHT JOIN range(4) b USING (value)";
    let script = format!("{query}; COPY ({query}) TO 'n.parquet'; SELECT * FROM 'n.parquet'");
    Sandbox::new().sql(&[], &script).prints("n\n4\ncount\n1\nn\n4\n");
}
