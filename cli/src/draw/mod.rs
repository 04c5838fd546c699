//! `sharpcq draw` and `\draw`: the picture of a plan, as a file.

mod picture;

use std::fs;
use std::path::Path;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{ScalarValue, exec_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use itertools::Itertools;

use crate::progress;

/// What `sharpcq_explain` says of one counting query.
struct Explained {
    title: String,
    reason: String,
    /// `None` if the aggregate is left to DataFusion as it is written.
    json: Option<String>,
    dot: Option<String>,
}

/// Writes the counting queries of `sql` to `path`, in the format that its extension says.
pub async fn draw(ctx: &SessionContext, sql: &str, path: &Path) -> Result<()> {
    let is_svg = match path.extension().map(|own| own.to_ascii_lowercase()) {
        Some(own) if own == "svg" || own == "dot" || own == "gv" => own == "svg",
        _ => return plan_err!("{}: a picture is a .svg file, or a .dot file for Graphviz", path.display()),
    };
    let columns = "concat(aggregate, ': ', strategy), reason, json, dot";
    let explain = format!("SELECT {columns} FROM sharpcq_explain('{}')", sql.replace('\'', "''"));
    let batches = ctx.sql(&explain).await?.collect().await?;
    let rows = batches.iter().flat_map(|batch| (0..batch.num_rows()).map(|row| Explained::of(batch, row)));
    let (drawn, others): (Vec<_>, Vec<_>) = rows.process_results(|rows| rows.partition(|own| own.json.is_some()))?;
    if drawn.is_empty() {
        let reason = others.first().map_or("it has no aggregate or DISTINCT over a join", |own| &own.reason);
        return plan_err!("the query has no decomposition to draw: {reason}; EXPLAIN shows its plan");
    }
    let content = match is_svg {
        true => picture::svg(drawn.iter().filter_map(|own| Some((&own.title[..], own.json.as_deref()?))))?,
        false => drawn.iter().filter_map(|own| Some(format!("{}\n", own.dot.as_ref()?))).collect(),
    };
    save(path, &content)
}

pub fn save(path: &Path, picture: &str) -> Result<()> {
    fs::write(path, picture).map_err(|error| exec_datafusion_err!("{} cannot be written: {error}", path.display()))?;
    progress::note(format_args!("Wrote {}", path.display()));
    Ok(())
}

impl Explained {
    fn of(batch: &RecordBatch, row: usize) -> Result<Self> {
        let text = |column| -> Result<_> {
            Ok(ScalarValue::try_from_array(batch.column(column), row)?.try_as_str().flatten().map(str::to_owned))
        };
        Ok(Self {
            title: text(0)?.unwrap_or_default(),
            reason: text(1)?.unwrap_or_default(),
            json: text(2)?,
            dot: text(3)?,
        })
    }
}
