//! A shop's sales, and tables that they refer to by keys of every kind: serial, scattered, text, and not unique.

use std::sync::Arc;

use datafusion::common::{Constraint, Constraints};
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{CsvReadOptions, ParquetReadOptions, SessionContext};

use crate::data::{draw, file_of};

#[derive(Clone, Copy, Debug)]
pub enum Storage {
    Parquet,
    /// Parquet with one page and one dictionary for each column of a row group, as DuckDB writes it.
    Paged,
    Csv,
    Memory,
    /// In memory, with primary keys declared.
    Keyed,
}

impl Storage {
    pub const ALL: [Self; 5] = [Self::Parquet, Self::Paged, Self::Csv, Self::Memory, Self::Keyed];
}

const LARGE_PAGES: &str = "OPTIONS (compression snappy, max_row_group_size 122880, data_page_row_count_limit 122880,
    data_pagesize_limit 100000000, dictionary_page_size_limit 100000000)";

fn tables(sales: usize) -> [(&'static str, String); 7] {
    let (buyers, items, shops, orders) = (sales / 10, sales / 20, sales / 100, sales / 4);
    let scatter = |id: &str| format!("({id} * 2654435761 % 1099511627689)");
    let columns = [
        "value AS id, value / 4 AS ticket".to_owned(),
        format!("{} AS buyer, {} AS item", draw(11, buyers), scatter(&draw(977, items))),
        format!("'shop ' || {} AS shop, {} AS depot", draw(5_003, shops), draw(70_001, 5)),
        format!("{} AS units, {} / 100.0 AS price", draw(130_003, 50), draw(170_003, 100_000)),
        format!(
            "'a remark on ' || {} AS remark, 'channel ' || {} AS channel",
            draw(190_027, sales / 5),
            draw(230_003, 6)
        ),
    ];
    let traits = |salt| format!("{} AS level, 'kind ' || {} AS kind", draw(salt, 100), draw(salt + 333, 20));
    [
        ("sales", format!("{} FROM range({sales})", columns.join(", "))),
        ("buyers", format!("value AS id, {}, {} AS town FROM range({buyers})", traits(1), draw(55, 50))),
        ("items", format!("{} AS id, {} FROM range({items})", scatter("value"), traits(2))),
        ("shops", format!("'shop ' || value AS id, {} FROM range({shops})", traits(3))),
        ("tickets", format!("value AS id, {} FROM range({orders})", traits(4))),
        ("cards", format!("{} AS id, {} FROM range({})", draw(9, buyers), traits(5), 2 * buyers)),
        ("towns", format!("value AS id, {} FROM range(50)", traits(6))),
    ]
    .map(|(name, rows)| (name, format!("SELECT {rows}")))
}

/// Gives all `sessions` the same tables, with this many sales.
pub async fn register(sessions: [&SessionContext; 2], sales: usize, storage: Storage) -> Result<()> {
    for (name, rows) in tables(sales) {
        let (extension, options) = match storage {
            Storage::Csv => ("csv", ""),
            Storage::Paged => ("paged.parquet", LARGE_PAGES),
            _ => ("parquet", ""),
        };
        let path =
            file_of(sessions[1], &format!("shop-{sales}"), &format!("{name}.{extension}"), &rows, options).await?;
        let rows = match storage {
            Storage::Csv => sessions[1].read_csv(path, CsvReadOptions::default()).await?,
            _ => sessions[1].read_parquet(path, ParquetReadOptions::default()).await?,
        };
        let table = match (storage, rows.logical_plan()) {
            (Storage::Parquet | Storage::Paged | Storage::Csv, LogicalPlan::TableScan(scan)) => {
                source_as_provider(&scan.source)?
            }
            _ => {
                let has_key = matches!(storage, Storage::Keyed) && name != "cards";
                let keys = has_key.then(|| Constraint::PrimaryKey(vec![0])).into_iter().collect();
                let table = MemTable::try_new(Arc::clone(rows.schema().inner()), rows.collect_partitioned().await?)?;
                Arc::new(table.with_constraints(Constraints::new_unverified(keys)))
            }
        };
        for ctx in sessions {
            ctx.register_table(name, Arc::clone(&table))?;
        }
    }
    Ok(())
}
