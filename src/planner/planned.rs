//! Scans that stand for something else in a logical plan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchemaRef, Result};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableScanBuilder, TableType};
use datafusion::physical_plan::ExecutionPlan;

/// A scan of `table`, with its columns named as in `schema`.
pub fn scan_as(name: String, table: impl TableProvider + 'static, schema: &DFSchemaRef) -> Result<LogicalPlan> {
    // Built without columns, since some may share a name once they share a qualifier.
    let scan =
        TableScanBuilder::new(name, provider_as_source(Arc::new(table))).with_projection(Some(vec![])).build()?;
    Ok(LogicalPlan::TableScan(TableScan { projection: None, projected_schema: Arc::clone(schema), ..scan }))
}

/// Stands for a physical plan that exists already.
#[derive(Debug)]
pub struct PlannedTable(pub Arc<dyn ExecutionPlan>);

#[async_trait]
impl TableProvider for PlannedTable {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::clone(&self.0))
    }
}
