//! Numbers, dates, missing values and text in delimited files.

use itertools::Itertools;

use crate::harness::{Run, Sandbox, read};

/// Reads a column `v` with these cells.
fn column(cells: &[&str], options: &[&str]) -> Run {
    let rows = cells.iter().map(|cell| format!("a;{cell}\n")).join("");
    read(format!("k;v\n{rows}"), options)
}

#[track_caller]
fn assert_column(cells: &[&str], options: &[&str], type_name: &str, values: &[&str]) {
    let rows = values.iter().map(|value| format!("a,{value}\n")).join("");
    column(cells, options).prints(&format!("k,v\n{rows}")).reports(&[&format!("v {type_name}")]);
}

#[test]
fn text_is_never_altered() {
    let columns: [&[&str]; 9] = [
        &["007", "7"],
        &["+4930123", "4930123"],
        &["12345678901234567890", "12345678901234567891"],
        &["9007199254740993", "0.5"],
        &["NA", "DE", "NULL", r"\N"],
        &["Nan", "Inf"],
        &["Ann", " Ann", "Ann "],
        &["1.2.10", "1.3.11"],
        &["192.168.100.200"],
    ];
    for cells in columns {
        assert_column(cells, &[], "text", cells);
    }
    assert_column(&["1.10", "1.1"], &["--text", "V"], "text", &["1.10", "1.1"]);
    assert_column(&["Ann", " Ann "], &["--trim", "yes"], "text", &["Ann", "Ann"]);
}

#[test]
fn a_column_may_turn_to_text_late() {
    let rows = (0..30_000).map(|id| format!("{id},1\n")).join("");
    let sandbox = Sandbox::with("t.csv", format!("id,n\n{rows}007,0.5\n"));
    let run = sandbox.sql(&[], "SELECT count(DISTINCT id) ids, sum(n) n FROM 't.csv'");
    run.prints("ids,n\n30001,30000.5\n").reports(&["column id is text", "line 30002"]);
}

#[test]
fn markers_are_null_among_numbers() {
    assert_column(&["NA", "1", "NULL", r"\N", "n/a", " -2 "], &[], "integer", &["", "1", "", "", "", "-2"]);
}

#[test]
fn numbers_in_any_notation() {
    let notations = [
        ["1234.5", "-2e6"],
        ["1234,5", "-2000000"],
        ["1,234.5", "-2,000,000"],
        ["1.234,5", "-2.000.000"],
        ["1\u{a0}234,5", "-2 000 000"],
        ["1'234.50", "-20,00,000"],
    ];
    for cells in notations {
        assert_column(&cells, &[], "float", &["1234.5", "-2000000.0"]);
    }
    assert_column(&["1,234,567", "1,234"], &[], "integer", &["1234567", "1234"]);
    assert_column(&["1.5", "NaN", "-Infinity"], &[], "float", &["1.5", "NaN", "-inf"]);
    assert_column(&["TRUE", "false"], &[], "boolean", &["true", "false"]);
}

#[test]
fn an_ambiguous_number_needs_evidence_or_an_option() {
    column(&["12", "1,234"], &[]).fails(&["t.csv, line 3", "\"1,234\" in column v", "--decimal comma"]);
    assert_column(&["1,234"], &["--decimal", "comma"], "float", &["1.234"]);
    assert_column(&["1,234"], &["--decimal", "point"], "integer", &["1234"]);
    read("a;b\n1.234;0,5\n", &[]).prints("a,b\n1234,0.5\n");
    read("a,b\n1.234,\"1,234\"\n", &[]).prints("a,b\n1.234,1234\n");
}

#[test]
fn dates_in_any_notation() {
    let notations = [
        ["2024-01-31", "2024-02-03"],
        ["2024/01/31", "2024/2/3"],
        ["31/01/2024", "03/02/2024"],
        ["1/31/24", "2/3/24"],
        ["31.01.2024", "3.2.2024"],
        ["31 Jan 2024", "03-FEB-24"],
        ["January 31, 2024", "Feb 3rd 2024"],
    ];
    for cells in notations {
        assert_column(&cells, &[], "date", &["2024-01-31", "2024-02-03"]);
    }
    let times = [
        ["1/31/2024 1:05 PM", "2/3/2024"],
        ["2024-01-31T14:05:00+01:00", "2024-02-03"],
        ["2024-01-31 13:05", "2024-02-03 00:00:00"],
    ];
    for cells in times {
        assert_column(&cells, &[], "timestamp", &["2024-01-31T13:05:00", "2024-02-03T00:00:00"]);
    }
}

#[test]
fn an_ambiguous_date_needs_evidence_or_an_option() {
    let cells = ["01/01/2024", "01/02/2024"];
    column(&cells, &[]).fails(&["t.csv, line 3", "\"01/02/2024\" in column v", "--date-order dmy"]);
    assert_column(&cells, &["--date-order", "dmy"], "date", &["2024-01-01", "2024-02-01"]);
    assert_column(&cells, &["--date-order", "mdy"], "date", &["2024-01-01", "2024-01-02"]);
    read("a,b\n01/02/2024,13/02/2024\n", &[]).prints("a,b\n2024-02-01,2024-02-13\n").reports(&["day first"]);
}
