//! Files of one format and one schema as a table, with the values of their `key=value` folders as more columns.
//!
//! DataFusion's own table lists a folder by itself, so it cannot leave a file out, or read a copy in its place.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{DFSchema, Statistics, project_schema};
use datafusion::datasource::TableType;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::object_store::ObjectStoreUrl;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use itertools::Itertools;

#[derive(Debug)]
pub struct FileSet {
    pub format: Arc<dyn FileFormat>,
    pub schema: TableSchema,
    pub files: Vec<PartitionedFile>,
    /// A row for each file.
    pub keys: RecordBatch,
}

impl FileSet {
    /// Whether each file passes `filter`, if its keys tell.
    fn passes(&self, session: &dyn Session, filter: &Expr) -> Option<Vec<bool>> {
        let keys = DFSchema::try_from(self.keys.schema()).ok().filter(|_| !filter.is_volatile())?;
        let filter = session.create_physical_expr(unnormalize_col(filter.clone()), &keys).ok()?;
        let verdicts = filter.evaluate(&self.keys).ok()?.into_array(self.files.len()).ok()?;
        Some(as_boolean_array(&verdicts).ok()?.iter().map(|verdict| verdict == Some(true)).collect())
    }
}

#[async_trait]
impl TableProvider for FileSet {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.table_schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let verdicts = filters.iter().filter_map(|filter| self.passes(session, filter)).collect_vec();
        let files = self.files.iter().enumerate().filter(|(file, _)| verdicts.iter().all(|own| own[*file]));
        let (files, schema) = (files.map(|(_, file)| file.clone()).collect_vec(), self.schema());
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&schema, projection)?)));
        }
        let statistics = match files.iter().map(|file| file.statistics.as_deref()).collect::<Option<Vec<_>>>() {
            Some(each) => Statistics::try_merge_iter(each, &schema)?,
            None => Statistics::new_unknown(&schema),
        };
        let config = FileScanConfigBuilder::new(
            ObjectStoreUrl::local_filesystem(),
            self.format.file_source(self.schema.clone()),
        )
        .with_file_groups(FileGroup::new(files).split_files(session.config().target_partitions()))
        .with_statistics(statistics)
        .with_projection_indices(projection.cloned())?
        .with_limit(limit);
        self.format.create_physical_plan(session, config.build()).await
    }
}
