//! A Python object as a table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_pyarrow::FromPyArrow;
use async_trait::async_trait;
use datafusion::arrow::array::ffi_stream::ArrowArrayStreamReader;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, RecordBatchReader};
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::exec_datafusion_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::streaming::PartitionStream;
use itertools::Itertools;
use pyo3::prelude::*;
use sharpcq_cli::column_names;

use crate::errors::exception;

#[derive(Debug)]
pub struct Frame {
    /// With names that plain SQL can spell, as a file's are.
    schema: SchemaRef,
    /// The object's own names.
    written: Vec<String>,
    content: Content,
}

#[derive(Debug)]
enum Content {
    /// The object's own buffers.
    Held(Vec<RecordBatch>),
    /// A function from the names of some columns to a stream of them.
    Scanned(Arc<Py<PyAny>>),
}

impl Frame {
    /// Reads the stream of `object` now, on this thread. With a `scanner` it has only the columns to tell.
    pub fn new(object: &Bound<'_, PyAny>, scanner: Option<Py<PyAny>>) -> PyResult<Self> {
        let (py, mut reader) = (object.py(), ArrowArrayStreamReader::from_pyarrow_bound(object)?);
        let own = reader.schema();
        let written = own.fields().iter().map(|field| field.name().clone()).collect_vec();
        let rename = |(field, name): (&FieldRef, String)| field.as_ref().clone().with_name(name).with_nullable(true);
        let fields = own.fields().iter().zip(column_names(written.iter().map(String::as_str))).map(rename);
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        let mut batches = vec![];
        while let Some(batch) = py.detach(|| reader.next()) {
            py.check_signals()?;
            batches.push(batch.map_err(Into::into).and_then(|own| relabel(&own, &schema)).map_err(exception)?);
        }
        let content = scanner.map_or(Content::Held(batches), |scanner| Content::Scanned(Arc::new(scanner)));
        Ok(Self { schema, written, content })
    }

    /// Whether `plan` only picks rows and columns of a frame.
    pub fn is_picked_by(plan: &LogicalPlan) -> bool {
        use LogicalPlan::{Filter, Limit, Projection, SubqueryAlias, TableScan};
        let is_other = |plan: &LogicalPlan| match plan {
            TableScan(scan) => !source_as_provider(&scan.source).is_ok_and(|own| own.downcast_ref::<Self>().is_some()),
            other => !matches!(other, Projection(_) | Filter(_) | SubqueryAlias(_) | Limit(_)),
        };
        let search = |plan: &_| Ok(if is_other(plan) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
        matches!(plan.apply_with_subqueries(search), Ok(TreeNodeRecursion::Continue))
    }

    /// The names of the columns of `plan`, with those that come straight from a frame spelled as they are there.
    pub fn names_in(plan: &LogicalPlan) -> Result<Vec<String>> {
        let mut spellings = HashMap::new();
        plan.apply_with_subqueries(|plan| {
            if let LogicalPlan::TableScan(scan) = plan
                && let Ok(table) = source_as_provider(&scan.source)
                && let Some(frame) = table.downcast_ref::<Self>()
            {
                let plain = frame.schema.fields().iter().map(|field| field.name().clone());
                spellings.extend(plain.zip(frame.written.clone()).filter(|(plain, own)| *plain == own.to_lowercase()));
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let columns = plan.schema().iter();
        Ok(columns.map(|(table, own)| table.and(spellings.get(own.name())).unwrap_or(own.name()).clone()).collect())
    }
}

/// The first columns of `batch`, as those of `schema`.
fn relabel(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().take(schema.fields().len()).cloned().collect();
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// `batch` in parts of up to `size` rows.
fn slices(batch: &RecordBatch, size: usize) -> impl Iterator<Item = RecordBatch> {
    (0..batch.num_rows()).step_by(size).map(move |start| batch.slice(start, size.min(batch.num_rows() - start)))
}

#[async_trait]
impl TableProvider for Frame {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let config = session.config();
        match &self.content {
            Content::Held(batches) => {
                // DataFusion divides a partition among threads by whole batches.
                let share =
                    batches.iter().map(RecordBatch::num_rows).sum::<usize>().div_ceil(config.target_partitions());
                let batches = batches.iter().flat_map(|batch| slices(batch, share.max(config.batch_size())));
                MemTable::try_new(self.schema(), vec![batches.collect()])?.scan(session, projection, &[], limit).await
            }
            Content::Scanned(scanner) => {
                let columns = projection.cloned().unwrap_or_else(|| (0..self.written.len()).collect());
                // Rows cannot be counted without a column.
                let read = if columns.is_empty() { &[0][..] } else { &columns };
                let names = read.iter().filter_map(|&column| self.written.get(column).cloned()).collect();
                let schema = Arc::new(self.schema.project(&columns)?);
                let scan = Scan { scanner: Arc::clone(scanner), names, schema: Arc::clone(&schema) };
                StreamingTable::try_new(schema, vec![Arc::new(scan)])?.scan(session, None, &[], limit).await
            }
        }
    }
}

#[derive(Clone, Debug)]
struct Scan {
    scanner: Arc<Py<PyAny>>,
    names: Vec<String>,
    schema: SchemaRef,
}

impl Scan {
    fn open(&self) -> Result<ArrowArrayStreamReader> {
        let open = |py: Python<'_>| {
            let stream = self.scanner.bind(py).call1((&self.names,));
            let reader = stream.and_then(|stream| ArrowArrayStreamReader::from_pyarrow_bound(&stream));
            reader.map_err(|error| exec_datafusion_err!("a registered table could not be read: {error}"))
        };
        Python::try_attach(open).ok_or_else(|| exec_datafusion_err!("Python is shutting down"))?
    }
}

impl PartitionStream for Scan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut builder = RecordBatchReceiverStream::builder(Arc::clone(&self.schema), 2);
        let (scan, sender, size) = (self.clone(), builder.tx(), task.session_config().batch_size());
        builder.spawn_blocking(move || {
            for batch in scan.open()? {
                if !slices(&relabel(&batch?, &scan.schema)?, size).all(|part| sender.blocking_send(Ok(part)).is_ok()) {
                    break;
                }
            }
            Ok(())
        });
        builder.build()
    }
}
