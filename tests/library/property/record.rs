//! Writes cases with the evaluator's answers as JSON lines, for `tests/soak.py` to put to DuckDB.

use std::fs::File;
use std::io::Write;
use std::sync::Mutex;

use itertools::Itertools;
use serde_json::json;

use super::brute_force::{Answer, Row};
use super::case::Case;
use super::spelling::Dialect;
use super::value::Value;

pub struct Record(Mutex<File>);

impl Record {
    pub fn from_env() -> Option<Self> {
        std::env::var_os("SHARPCQ_RECORD").map(|path| Self(Mutex::new(File::create(path).unwrap())))
    }

    /// Leaves out what DuckDB reads in another way: special floats, and `COUNT(t.*)`.
    pub fn write(&self, seed: u64, case: &Case) {
        let sql = Dialect::DuckDb.statement(&case.statement);
        let (Ok(Answer { rows, met_special: false }), false) = (case.answer(), sql.contains(".*")) else { return };
        let tables = case.world.tables.iter().map(|rows| cells(rows)).collect_vec();
        let line = json!({ "seed": seed, "tables": tables, "sql": sql, "rows": cells(&rows) });
        self.0.lock().unwrap().write_all(format!("{line}\n").as_bytes()).unwrap();
    }
}

/// As text that DuckDB casts. A key is its position, which compares as it does.
fn cells(rows: &[Row]) -> Vec<Vec<Option<String>>> {
    let cell = |value: &Value| match value {
        Value::Null => None,
        Value::Key(key) => Some(key.to_string()),
        Value::Integer(value) => Some(value.to_string()),
        other => Some(other.float().to_string()),
    };
    rows.iter().map(|row| row.iter().map(cell).collect()).collect()
}
