//! A connection and its queries.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;
use itertools::Itertools;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use sharpcq_cli::{Connection, Note, Setup};
use sharpcq_compare::{CutOff, Effort, Measurement, chart, table};

use crate::engine::Engine;
use crate::errors::{UsageError, exception, guarded};
use crate::frame::Frame;
use crate::parameters::{Given, parameters};
use crate::rows::Rows;
use crate::values::tuples;

/// What a running query keeps alive, even if its connection is closed.
pub struct Open {
    connection: Arc<Connection>,
    pub engine: Engine,
}

impl Open {
    fn wait<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl AsyncFnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let connection = Arc::clone(&self.connection);
        self.engine.wait(py, async move || work(&connection).await)
    }
}

#[pyclass(frozen, weakref, module = "sharpcq._native")]
pub struct Session(Mutex<Option<Arc<Open>>>);

impl Session {
    fn slot(&self) -> MutexGuard<'_, Option<Arc<Open>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn open(&self) -> PyResult<Arc<Open>> {
        self.slot().clone().ok_or_else(|| UsageError::new_err("the connection is closed"))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // The temporary files of an inherited connection are the parent's.
        std::mem::forget(self.slot().take_if(|open| open.engine.is_inherited()));
    }
}

/// The text of a plan, the rows of `sharpcq_explain`, their names, and the picture.
type Explained<'py> = (String, Vec<Bound<'py, PyTuple>>, Vec<String>, Option<String>);

#[pymethods]
impl Session {
    #[new]
    fn new(
        py: Python<'_>,
        memory_limit: Option<String>,
        threads: Option<NonZeroUsize>,
        mut settings: Vec<(String, String)>,
        workers: Vec<String>,
    ) -> PyResult<Self> {
        settings.splice(..0, threads.map(|own| ("datafusion.execution.target_partitions".into(), own.to_string())));
        let (engine, setup) =
            (guarded(|| Engine::new(threads))?, Setup { memory_limit, workers, settings, listener: log });
        let connection = engine.wait(py, || Connection::open(setup)).map_err(|error| {
            let is_ours = error.is_instance_of::<PyException>(py);
            if is_ours { UsageError::new_err(error.value(py).to_string()) } else { error }
        })?;
        Ok(Self(Mutex::new(Some(Arc::new(Open { connection: Arc::new(connection), engine })))))
    }

    fn close(&self, py: Python<'_>) {
        let open = self.slot().take_if(|open| !open.engine.is_inherited());
        py.detach(|| drop(open));
    }

    #[getter]
    fn closed(&self) -> bool {
        self.slot().is_none()
    }

    fn add_path(&self, py: Python<'_>, name: String, location: String) -> PyResult<()> {
        self.open()?.wait(py, async move |connection| connection.add_table(&name, &location).await)
    }

    fn add_frame(&self, name: &str, object: &Bound<'_, PyAny>, scanner: Option<Py<PyAny>>) -> PyResult<()> {
        let (open, name) = (self.open()?, name.to_lowercase());
        let frame = Arc::new(guarded(|| Frame::new(object, scanner))?);
        open.connection.replace_table(&name, frame);
        Ok(())
    }

    fn remove(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        let name = TableReference::bare(name.to_lowercase());
        self.open()?.wait(py, async move |connection| connection.context().deregister_table(name).map(drop))
    }

    fn run(session: Bound<'_, Self>, script: String, given: Given<'_>) -> PyResult<Query> {
        let parameters = parameters(given)?;
        let (names, plan) = session.get().open()?.wait(session.py(), async move |connection| {
            let plan = connection.run(&script, &parameters).await?;
            Ok((Frame::names_in(&plan)?, plan))
        })?;
        Ok(Query { session: session.unbind(), plan, names })
    }

    fn explain<'py>(&self, py: Python<'py>, sql: String, given: Given<'_>) -> PyResult<Explained<'py>> {
        let parameters = parameters(given)?;
        let plan = self.open()?.wait(py, async move |connection| connection.explain(&sql, &parameters).await)?;
        let names = plan.rows.iter().take(1).flat_map(|own| own.schema_ref().fields()).map(|own| own.name().clone());
        let rows = plan.rows.iter().map(|batch| tuples(py, batch)).flatten_ok().try_collect()?;
        Ok((plan.text, rows, names.collect(), plan.svg))
    }

    /// The fields of a `Comparison`.
    fn bench<'py>(
        &self,
        py: Python<'py>,
        queries: (String, String),
        given: Given<'_>,
        effort: (NonZeroUsize, Duration, String),
    ) -> PyResult<Bound<'py, PyDict>> {
        let (parameters, (runs, naive_time, memory)) = (parameters(given)?, effort);
        let limits = Effort { runs, naive_time, naive_memory: Connection::size(&memory).map_err(exception)? };
        let comparison = self.open()?.wait(py, async move |connection| {
            let query = sharpcq_compare::Query { name: "query", sql: &queries.0, naive_sql: &queries.1 };
            connection.bench(&query, &parameters, &limits).await
        })?;
        let figures = |own: &Measurement| {
            let cut_off = own.cut_off.map(|why| match why {
                CutOff::TimeLimit => "time_limit",
                CutOff::OutOfMemory => "out_of_memory",
            });
            (own.seconds, own.peak_bytes, cut_off)
        };
        let fields = PyDict::new(py);
        fields.set_item("rows", comparison.rows)?;
        fields.set_item("sharpcq", figures(&comparison.sharpcq))?;
        fields.set_item("naive", figures(&comparison.naive))?;
        fields.set_item("speedup", comparison.speedup)?;
        fields.set_item("answers_checked", comparison.answers_checked)?;
        fields.set_item("svg", chart(&[("", &comparison)]))?;
        fields.set_item("text", table(&[comparison]).map_err(exception)?)?;
        Ok(fields)
    }
}

/// A statement that has been planned.
#[pyclass(frozen, module = "sharpcq._native")]
pub struct Query {
    session: Py<Session>,
    plan: LogicalPlan,
    #[pyo3(get)]
    names: Vec<String>,
}

#[pymethods]
impl Query {
    #[pyo3(signature = (names = None))]
    fn start(&self, py: Python<'_>, names: Option<Vec<String>>) -> PyResult<Rows> {
        let (open, plan) = (self.session.get().open()?, self.plan.clone());
        let stream = open.wait(py, async |connection| {
            let mut state = connection.context().state();
            // The users of frames expect their rows in order, and several partitions give them as they come.
            if Frame::is_picked_by(&plan) {
                state.config_mut().options_mut().execution.target_partitions = 1;
            }
            DataFrame::new(state, plan).execute_stream().await
        })?;
        Ok(Rows::running(open, stream, names.as_ref().unwrap_or(&self.names)))
    }
}

fn log(note: Note) {
    let (level, line) = match note {
        Note::Description(line) => ("info", line),
        Note::Remark(line) => ("warning", line),
    };
    Python::try_attach(|py| {
        let logger = py.import("logging").and_then(|logging| logging.call_method1("getLogger", ("sharpcq",)));
        logger
            .and_then(|logger| logger.call_method1(level, ("%s", line)))
            .map_err(|own| own.write_unraisable(py, None))
            .ok();
    });
}
