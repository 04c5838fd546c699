//! The rows of one run of a query, which come as they are asked for.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::array::ffi_stream::FFI_ArrowArrayStream;
use datafusion::arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchOptions};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use itertools::Itertools;
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyTuple};

use crate::errors::{DataError, exception, guarded};
use crate::session::Open;
use crate::values::{texts, tuples};

enum Rest {
    Running(Arc<Open>, SendableRecordBatchStream),
    Ended,
    /// It must not look as if there were no more rows.
    Lost,
}

struct Cursor {
    schema: SchemaRef,
    ready: VecDeque<RecordBatch>,
    rest: Rest,
}

impl Cursor {
    /// Reads on until `wanted` more rows are ready, or all.
    fn read(&mut self, py: Python<'_>, wanted: usize) -> PyResult<()> {
        let (open, mut stream) = match std::mem::replace(&mut self.rest, Rest::Lost) {
            Rest::Running(open, stream) => (open, stream),
            Rest::Ended => {
                self.rest = Rest::Ended;
                return Ok(());
            }
            Rest::Lost => return Err(DataError::new_err("these rows were cut short by an error; run the query again")),
        };
        let schema = Arc::clone(&self.schema);
        let (batches, stream) = open.engine.wait(py, async move || {
            let (mut batches, mut rows) = (vec![], 0);
            while rows < wanted {
                let Some(batch) = stream.try_next().await? else { return Ok((batches, None)) };
                rows += batch.num_rows();
                batches.extend((batch.num_rows() > 0).then(|| conform(&batch, &schema)).transpose()?);
            }
            Ok((batches, Some(stream)))
        })?;
        self.ready.extend(batches);
        self.rest = stream.map_or(Rest::Ended, |stream| Rest::Running(open, stream));
        Ok(())
    }

    fn next(&mut self, py: Python<'_>) -> PyResult<Option<RecordBatch>> {
        if self.ready.is_empty() {
            self.read(py, 1)?;
        }
        Ok(self.ready.pop_front())
    }
}

fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(own, field)| cast(own, field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns.try_collect()?, &options)?)
}

/// Few of PyArrow's functions take views.
fn without_views(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        other => other.clone(),
    }
}

#[pyclass(module = "sharpcq._native")]
pub struct Rows(Mutex<Cursor>);

impl Rows {
    pub fn running(open: Arc<Open>, stream: SendableRecordBatchStream, names: &[String]) -> Self {
        let schema = stream.schema();
        let fields = schema.fields().iter().zip(names).map(|(field, name)| {
            Field::new(name, without_views(field.data_type()), true).with_metadata(field.metadata().clone())
        });
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        Self(Mutex::new(Cursor { schema, ready: VecDeque::new(), rest: Rest::Running(open, stream) }))
    }

    fn cursor(&mut self) -> &mut Cursor {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The first rows as a table of text, their cells by column, and whether there are more.
type Preview = (String, Vec<Vec<Option<String>>>, bool);

#[pymethods]
impl Rows {
    /// The next rows. There are none only at the end.
    fn fetch<'py>(&mut self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyTuple>>> {
        py.check_signals()?;
        guarded(|| self.cursor().next(py)?.map_or(Ok(vec![]), |batch| tuples(py, &batch)))
    }

    /// Runs the query to its end, so that no error is left for a reader of the stream.
    fn finish(&mut self, py: Python<'_>) -> PyResult<()> {
        self.cursor().read(py, usize::MAX)
    }

    fn preview(&mut self, py: Python<'_>, rows: usize) -> PyResult<Preview> {
        let cursor = self.cursor();
        cursor.read(py, rows + 1)?;
        guarded(|| {
            let all = concat_batches(&cursor.schema, &cursor.ready).map_err(exception)?;
            let first = [all.slice(0, rows.min(all.num_rows()))];
            let table = pretty_format_batches_with_options(&first, &FormatOptions::new().with_null("NULL"));
            let cells = first[0].columns().iter().map(|column| texts(column)).try_collect()?;
            Ok((table.map_err(exception)?.to_string(), cells, all.num_rows() > rows))
        })
    }

    /// Hands the remaining rows over. The types are not negotiable.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &mut self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        drop(requested_schema);
        let schema = Arc::clone(&self.cursor().schema);
        let spent = Cursor { schema: Arc::clone(&schema), ready: VecDeque::new(), rest: Rest::Lost };
        let mut cursor = std::mem::replace(self.cursor(), spent);
        let batches = std::iter::from_fn(move || {
            let next = Python::try_attach(|py| cursor.next(py).map_err(|error| for_a_reader(py, &error)));
            next.unwrap_or_else(|| Err(ArrowError::ExternalError("Python is shutting down".into()))).transpose()
        });
        let stream = FFI_ArrowArrayStream::new(Box::new(RecordBatchIterator::new(batches, schema)));
        PyCapsule::new_with_value(py, stream, c"arrow_array_stream")
    }
}

/// A stream can give its reader only a message, so Ctrl-C is raised anew.
fn for_a_reader(py: Python<'_>, error: &PyErr) -> ArrowError {
    if error.is_instance_of::<PyKeyboardInterrupt>(py) {
        py.import("_thread").and_then(|threads| threads.call_method0("interrupt_main")).ok();
    }
    ArrowError::ExternalError(error.to_string().replace('\0', " ").into())
}
