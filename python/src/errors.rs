//! Errors and panics as the exceptions of `sharpcq.errors`.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion::error::DataFusionError;
use pyo3::import_exception;
use pyo3::prelude::*;

import_exception!(sharpcq.errors, DataError);
import_exception!(sharpcq.errors, InternalError);
import_exception!(sharpcq.errors, OutOfMemoryError);
import_exception!(sharpcq.errors, QueryError);
import_exception!(sharpcq.errors, UsageError);

pub fn exception(error: impl Into<DataFusionError>) -> PyErr {
    use DataFusionError::{Configuration, Internal, NotImplemented, Plan, ResourcesExhausted, SQL, SchemaError};
    let error = error.into();
    let message = error.strip_backtrace();
    match error.find_root() {
        SQL(..) | Plan(_) | SchemaError(..) | NotImplemented(_) => QueryError::new_err(message),
        Configuration(_) => UsageError::new_err(message),
        ResourcesExhausted(_) => OutOfMemoryError::new_err(message),
        Internal(_) | DataFusionError::ExecutionJoin(_) => InternalError::new_err(message),
        _ => DataError::new_err(message),
    }
}

/// Runs `work`, and makes an exception of a panic.
pub fn guarded<T>(work: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(InternalError::new_err(message_of(&*panic))))
}

fn message_of(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    text.unwrap_or("the engine failed").to_owned()
}
