//! What a suite hands back, and how it is printed and saved.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io, thread};

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::error::Result;
use serde::Serialize;
use serde_json::{Value, json};

use crate::options::Options;

pub struct Report {
    pub table: String,
    /// Sentences that go below the table.
    pub notes: Vec<String>,
    pub chart: Option<String>,
    results: Vec<Value>,
}

/// A heading, and the text of each row's cell.
pub type Column<T> = (&'static str, fn(&T) -> String);

impl Report {
    pub fn new<T: Serialize>(rows: &[T], columns: &[Column<T>]) -> Result<Self> {
        let columns = columns.iter().map(|(heading, cell)| {
            (heading, Arc::new(StringArray::from_iter_values(rows.iter().map(cell))) as ArrayRef)
        });
        Self::with_table(rows, pretty_format_batches(&[RecordBatch::try_from_iter(columns)?])?.to_string())
    }

    pub fn with_table(rows: &[impl Serialize], table: String) -> Result<Self> {
        let results = rows.iter().map(serde_json::to_value).collect::<Result<_, _>>().map_err(io::Error::from)?;
        Ok(Self { table, notes: vec![], chart: None, results })
    }

    pub fn with_note(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    /// Prints the table, and writes the JSON and the chart below `root`.
    pub fn publish(&self, suite: &str, options: &Options, root: &Path) -> Result<()> {
        println!("{}", self.table);
        self.notes.iter().for_each(|note| println!("{note}"));

        let json = json!({
            "suite": suite,
            "quick": options.quick,
            "cores": thread::available_parallelism()?.get(),
            "datafusion": datafusion::DATAFUSION_VERSION,
            "results": self.results,
        });
        let directory = root.join(if options.quick { "quick" } else { "results" });
        fs::create_dir_all(&directory)?;
        let chart = self.chart.clone().map(|chart| ("svg", chart));
        for (extension, text) in [("json", format!("{json:#}\n"))].into_iter().chain(chart) {
            let path = directory.join(suite).with_extension(extension);
            fs::write(&path, text)?;
            println!("Wrote {}", path.display());
        }
        Ok(())
    }
}

pub fn yes_or_no(fact: bool) -> String {
    if fact { "yes" } else { "no" }.into()
}
