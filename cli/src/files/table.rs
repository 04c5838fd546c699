//! The table over a file that DataFusion can read.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, TableReference, exec_datafusion_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use url::Url;

use super::names::column_names;

/// A file, and how one of DataFusion's readers is to read it.
pub struct Readable {
    pub path: PathBuf,
    pub format: Arc<dyn FileFormat>,
    /// `None` where the file holds its own schema.
    pub schema: Option<SchemaRef>,
    /// What was detected, a line each.
    pub report: Vec<String>,
}

impl Readable {
    pub fn new(path: PathBuf, format: Arc<dyn FileFormat>) -> Self {
        Self { path, format, schema: None, report: Vec::new() }
    }

    pub async fn into_table(self, name: &str, state: &SessionState) -> Result<Arc<dyn TableProvider>> {
        // As a URL, a path with brackets or stars in it is not taken for a pattern.
        let url = Url::from_file_path(self.path.canonicalize()?)
            .map_err(|()| exec_datafusion_err!("the path cannot be written as a URL"))?;
        let url = ListingTableUrl::try_new(url, None)?;
        let options = ListingOptions::new(self.format).with_file_extension("");
        let (schema, statistics) = match self.schema {
            Some(schema) => (schema, None),
            None => {
                (options.infer_schema(state, &url).await?, state.runtime_env().cache_manager.get_file_statistic_cache())
            }
        };
        let config = ListingTableConfig::new(url).with_listing_options(options).with_schema(schema);
        with_plain_names(name, Arc::new(ListingTable::try_new(config)?.with_cache(statistics)))
    }
}

/// The table under the names that [`column_names`] gives its columns.
///
/// The renaming is a view. The planner inlines it, so filters and projections still reach the scan.
pub fn with_plain_names(name: &str, table: Arc<dyn TableProvider>) -> Result<Arc<dyn TableProvider>> {
    let schema = table.schema();
    let written = || schema.fields().iter().map(|field| field.name().as_str());
    let names = column_names(written());
    if written().eq(&names) {
        return Ok(table);
    }
    let renamed = written().zip(names).map(|(written, name)| Expr::Column(Column::from_name(written)).alias(name));
    let scan = LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?;
    Ok(Arc::new(ViewTable::new(scan.project(renamed)?.build()?, None)))
}
