//! Generated tables, written once as Parquet and reused by later runs.

mod from_sql;
mod generated;
mod music;
mod tpch;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use datafusion::arrow::array::RecordBatchReader;
use datafusion::error::Result;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{ParquetReadOptions, SessionContext};

pub use self::from_sql::{draw, file_of};
use self::generated::Generated;
use crate::{paths, progress};

/// Part of each directory's name. Raise it with any change to what is generated, so that old files are not reused.
const VERSION: u32 = 2;
/// Small enough that the larger tables can be scanned in parallel, and pruned.
const ROW_GROUP_ROWS: usize = 128 * 1024;

/// A directory with one Parquet file for each table.
pub struct Dataset {
    directory: PathBuf,
}

impl Dataset {
    /// A music service with skewed keys, of about 1.8 million rows at scale 1.
    pub fn music(scale: f64) -> Result<Self> {
        Self::cached(&format!("music-{scale}"), || music::tables(scale))
    }

    pub fn tpch(scale: f64) -> Result<Self> {
        Self::cached(&format!("tpch-{scale}"), || Ok(tpch::tables(scale)))
    }

    fn cached(name: &str, generate: impl FnOnce() -> Result<Vec<Generated>>) -> Result<Self> {
        let parent = paths::directory().join("data");
        let directory = parent.join(format!("{name}-v{VERSION}"));
        if !directory.exists() {
            progress::note(&format!("Generating {name}"));
            fs::create_dir_all(&parent)?;
            // The directory gets its name only when complete, so an interrupted run leaves nothing to be reused.
            let partial = tempfile::tempdir_in(&parent)?;
            for (table, rows) in generate()? {
                progress::note(&format!("Generating {name}: {table}"));
                write(&partial.path().join(table).with_extension("parquet"), rows)?;
            }
            fs::rename(partial.path(), &directory)?;
        }
        Ok(Self { directory })
    }

    pub async fn register(&self, ctx: &SessionContext) -> Result<()> {
        for entry in fs::read_dir(&self.directory)? {
            let path = entry?.path();
            let table = path.file_stem().unwrap_or_default().to_string_lossy();
            ctx.register_parquet(table.as_ref(), path.to_string_lossy(), ParquetReadOptions::default()).await?;
        }
        Ok(())
    }
}

fn write(path: &Path, rows: Box<dyn RecordBatchReader>) -> Result<()> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some(ROW_GROUP_ROWS));
    let mut writer = ArrowWriter::try_new(File::create(path)?, rows.schema(), Some(properties.build()))?;
    for batch in rows {
        writer.write(&batch?)?;
    }
    writer.close()?;
    Ok(())
}
