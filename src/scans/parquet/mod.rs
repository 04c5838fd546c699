//! Reads large local Parquet files with [our own decoder](snappy) for their pages of 64-bit integers.
//!
//! The `parquet` crate lets a caller supply pages, but DataFusion does not. So a file that needs nothing of DataFusion's
//! reader, no cast and next to no pruning, is handed to that crate directly. Every other file is read as usual.

mod opener;
mod pages;
mod pairs;
mod plain;
mod row_group;
mod snappy;

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::object_store::ObjectStoreUrl;
use datafusion::datasource::physical_plan::{FileOpener, FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::object_store::ObjectStore;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan};

use self::opener::{Opener, is_large};

/// It is shown as the source that it stands for.
#[derive(Clone)]
struct OwnPages {
    stock: ParquetSource,
    /// The column of the file for each that is put out.
    columns: Vec<usize>,
    batch_size: usize,
}

/// `plan` with our pages, if it is a plain scan of local Parquet files, and one is large.
pub fn with_own_pages(plan: &dyn ExecutionPlan, batch_size: usize) -> Option<Arc<dyn ExecutionPlan>> {
    let scan = plan.downcast_ref::<DataSourceExec>()?;
    let (config, stock) = scan.downcast_to_file_source::<ParquetSource>()?;
    let (options, stored) = (stock.table_parquet_options(), stock.table_schema().file_schema().fields().len());
    let is_plain = config.object_store_url == ObjectStoreUrl::local_filesystem()
        && config.file_groups.iter().flat_map(|group| group.iter()).any(|file| is_large(file, batch_size))
        && config.limit.is_none()
        && config.expr_adapter_factory.is_none()
        // Otherwise the scan alone is trusted to apply its predicate.
        && !options.global.pushdown_filters
        && options.crypto == Default::default();
    let column = |expr: Arc<dyn PhysicalExpr>| Some(expr.downcast_ref::<Column>()?.index()).filter(|&own| own < stored);
    let columns = stock.projection().filter(|_| is_plain)?.expr_iter().map(column).collect::<Option<_>>()?;
    let mut config = config.clone();
    config.file_source = Arc::new(OwnPages { stock: stock.clone(), columns, batch_size });
    Some(Arc::new(scan.clone().with_data_source(Arc::new(config))))
}

impl FileSource for OwnPages {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        config: &FileScanConfig,
        partition: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        Ok(Arc::new(Opener::new(&self.stock, &self.columns, self.batch_size, (store, config, partition))?))
    }

    fn with_batch_size(&self, batch_size: usize) -> Arc<dyn FileSource> {
        Arc::new(Self { batch_size, ..self.clone() })
    }

    fn table_schema(&self) -> &TableSchema {
        self.stock.table_schema()
    }

    fn filter(&self) -> Option<Arc<dyn PhysicalExpr>> {
        self.stock.filter()
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        self.stock.projection()
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        self.stock.metrics()
    }

    fn file_type(&self) -> &str {
        self.stock.file_type()
    }

    fn fmt_extra(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.stock.fmt_extra(format, f)
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(f)
    }
}
