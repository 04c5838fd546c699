//! Tables that a query generates.

use std::fs;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

use crate::paths;

/// Part of each directory's name. Raise it with any change to such a table.
const VERSION: u32 = 2;

/// SQL for a number below `end` that looks random in `value`.
pub fn draw(salt: usize, end: usize) -> String {
    let prime = 2_147_483_647;
    format!("((value + {salt}) * 48271 % {prime} * ((value + 7) * 69621 % {prime}) % {prime} % {end})")
}

/// The path of `file` among those of `dataset`. It is written from the query `rows`, with the
/// `options` of `COPY`, unless it is there.
pub async fn file_of(ctx: &SessionContext, dataset: &str, file: &str, rows: &str, options: &str) -> Result<String> {
    let directory = paths::directory().join(format!("data/{dataset}-v{VERSION}"));
    let (path, partial) = (directory.join(file), directory.join(format!("partial-{file}")));
    if !path.exists() {
        fs::create_dir_all(&directory)?;
        ctx.sql(&format!("COPY ({rows}) TO '{}' {options}", partial.display())).await?.collect().await?;
        fs::rename(partial, &path)?;
    }
    Ok(path.to_string_lossy().into_owned())
}
