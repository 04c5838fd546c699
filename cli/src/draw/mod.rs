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
pub struct Explained {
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
    let rows = Explained::all(&explain(ctx, sql).await?)?;
    if rows.iter().all(|own| own.json.is_none()) {
        let reason = rows.first().map_or("it has no aggregate or DISTINCT over a join", |own| &own.reason);
        return plan_err!("the query has no decomposition to draw: {reason}; EXPLAIN shows its plan");
    }
    let dot = || rows.iter().filter_map(|own| Some(format!("{}\n", own.dot.as_ref()?))).collect();
    save(path, &if is_svg { svg(&rows)?.unwrap_or_default() } else { dot() })
}

/// The rows of `sharpcq_explain`.
pub async fn explain(ctx: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    ctx.sql(&format!("SELECT * FROM sharpcq_explain('{}')", sql.replace('\'', "''"))).await?.collect().await
}

/// `None` if there is no decomposition.
pub fn svg(rows: &[Explained]) -> Result<Option<String>> {
    let drawn = rows.iter().filter_map(|own| Some((&own.title[..], own.json.as_deref()?))).collect_vec();
    Ok((!drawn.is_empty()).then(|| picture::svg(drawn.into_iter())).transpose()?)
}

pub fn save(path: &Path, picture: &str) -> Result<()> {
    fs::write(path, picture).map_err(|error| exec_datafusion_err!("{} cannot be written: {error}", path.display()))?;
    progress::note(format_args!("Wrote {}", path.display()));
    Ok(())
}

impl Explained {
    pub fn all(batches: &[RecordBatch]) -> Result<Vec<Self>> {
        batches.iter().flat_map(|batch| (0..batch.num_rows()).map(|row| Self::of(batch, row))).collect()
    }

    fn of(batch: &RecordBatch, row: usize) -> Result<Self> {
        let text = |name: &str| -> Result<_> {
            Ok(ScalarValue::try_from_array(&batch[name], row)?.try_as_str().flatten().map(str::to_owned))
        };
        Ok(Self {
            title: text("aggregate")?.into_iter().chain(text("strategy")?).join(": "),
            reason: text("reason")?.unwrap_or_default(),
            json: text("json")?,
            dot: text("dot")?,
        })
    }
}
