//! A serialised scan of text leaves out the compression and the line terminator. This operator takes them to the worker.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use serde::{Deserialize, Serialize};

use super::scans::as_scan;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TextOptions {
    compression: String,
    terminator: Option<u8>,
}

impl TextOptions {
    /// `None` if the scan would lose nothing.
    pub fn of(scan: &FileScanConfig) -> Option<Self> {
        let terminator = scan.file_source().downcast_ref::<CsvSource>().and_then(CsvSource::terminator);
        let compression = scan.file_compression_type.get_variant().to_string();
        (scan.file_compression_type.is_compressed() || terminator.is_some()).then_some(Self { compression, terminator })
    }

    /// Gives them back to a scan that has been deserialised.
    pub fn restore(&self, plan: &Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(mut scan) = as_scan(plan).cloned() else { return internal_err!("{} is no scan", plan.name()) };
        scan.file_compression_type = self.compression.parse()?;
        if let Some(csv) = scan.file_source.downcast_ref::<CsvSource>() {
            scan.file_source = Arc::new(csv.with_terminator(self.terminator));
        }
        Ok(DataSourceExec::from_data_source(scan))
    }
}

/// Gives the rows of its scan as they are.
#[derive(Debug)]
pub struct TextExec {
    pub scan: Arc<dyn ExecutionPlan>,
    pub options: TextOptions,
}

impl DisplayAs for TextExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let compression = Some(&self.options.compression[..]).filter(|own| !own.is_empty());
        write!(f, "{}: compression={}", self.name(), compression.unwrap_or("none").to_lowercase())
    }
}

impl ExecutionPlan for TextExec {
    fn name(&self) -> &str {
        "SharpTextExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.scan.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.scan]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { scan: Arc::clone(&children[0]), options: self.options.clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.scan.execute(partition, context)
    }
}
