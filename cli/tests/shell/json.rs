//! JSON: on lines, spread over them, and in an array.

use crate::harness::{Run, Sandbox, utf16};

fn read(content: &str) -> Run {
    Sandbox::with("t.json", content).sql(&[], "FROM 't.json'")
}

#[test]
fn json_lines_are_read_in_any_encoding() {
    let text = "\u{feff}{\"a\": \"Zoë\"}\r\n\r\n{\"a\": null}\r\n";
    for content in [text.into(), utf16(text)] {
        Sandbox::with("t.jsonl", content).sql(&[], "SELECT max(a) a, count(*) n FROM 't.jsonl'").prints("a,n\nZoë,2\n");
    }
}

#[test]
fn a_json_field_may_turn_to_text_late() {
    let sandbox = Sandbox::with("t.json", "{\"id\": 7}\n".repeat(5000) + r#"{"id": "007", "late": 1}"#);
    sandbox.sql(&[], "SELECT count(DISTINCT id) n, sum(late) s FROM 't.json'").prints("n,s\n2,1\n");
    sandbox.write("big.json", "{\"id\": 18446744073709551615}\n{\"id\": 18446744073709551614}\n");
    sandbox.sql(&[], "SELECT count(DISTINCT id) n FROM 'big.json'").prints("n\n2\n");
}

#[test]
fn broken_json_is_located() {
    let sandbox = Sandbox::with("t.ndjson", "{\"a\": 1}\n\n{\"a\": }\n");
    sandbox.sql(&[], "SELECT * FROM 't.ndjson'").fails(&["t.ndjson, line 3", "expected value"]);
    read("[{\"a\": 1},\n{\"a\": 2}\n").fails(&["t.json, line 3", "never closed"]);
    read("[{\"a\": 1}\n{\"a\": 2}]").fails(&["t.json, line 2", "expected , or ]"]);
    read("{\"a\": 1}\n{\"a\": \"open\n{\"a\": 3}\n").fails(&["t.json, line", "not valid JSON"]);
    read("{\"a\": 1}\n{\n\"a\": 2,\n\"b\" 3\n}").fails(&["t.json, line 4", "expected `:`"]);
    read("[1, 2]").fails(&["t.json, line 1", "not an object"]);
}

#[test]
fn objects_may_be_in_an_array_or_over_several_lines() {
    let rows = "a,b\n1,\"}\"\"]\"\n2,\n";
    read(r#"[{"a": 1, "b": "}\"]"}, {"a": 2}]"#).prints(rows).reports(&["a JSON array"]);
    read("{\n  \"a\": 1,\n  \"b\": \"}\\\"]\"\n}\n{\n  \"a\": 2\n}\n").prints(rows);
    Sandbox::with("export", " [\n{\"a\": 1}]").sql(&[], "FROM './export'").prints("a\n1\n");
}

#[test]
fn a_field_whose_type_changes_is_text_as_it_is_written() {
    let values = ["\"x\"", "{\"b\": [1, \"y z\"]}", "[1.10]", "1.10", "true", "123456789012345678901234567890"];
    let run = read(&values.map(|value| format!("{{\"a\": {value}}}\n")).concat());
    run.prints("a\nx\n\"{\"\"b\"\":[1,\"\"y z\"\"]}\"\n[1.10]\n1.10\ntrue\n123456789012345678901234567890\n");
    run.reports(&["values in a are read as text"]);
    read("{\"a\": 9007199254740993}\n{\"a\": 0.5}").prints("a\n9007199254740993\n0.5\n");
    let nested = Sandbox::with("t.json", r#"{"a": {"n": 1, "m": [1]}} {"a": {"n": 2, "m": [{}]}}"#);
    nested.sql(&[], "SELECT a['n'] + 1 n, a['m'][1] m FROM 't.json'").prints("n,m\n2,1\n3,{}\n");
}

#[test]
fn json_beyond_the_limits_is_refused() {
    read(&"{\"a\":".repeat(100_000)).fails(&["t.json, line 1", "limit of 100"]);
    read(
        &(0..20_001)
            .map(|key| format!("\"{key}\":1,"))
            .fold("{".to_owned(), |all, own| all + &own)
            .replace("\"20000\":1,", "\"last\":1}"),
    )
    .fails(&["more than 20000 columns"]);
}
