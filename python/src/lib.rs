//! `sharpcq._native`, on which the Python package is a thin layer. `sharpcq/_native.pyi` has its types.
//!
//! A [`session`] runs the shell's own connection on an [`engine`]. Rows come in as [`frame`]s and go out as [`rows`].

mod engine;
mod errors;
mod frame;
mod parameters;
mod rows;
mod session;
mod values;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    use std::ffi::OsString;
    use std::io::{self, Write};
    use std::process::ExitCode;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::rows::Rows;
    #[pymodule_export]
    use crate::session::{Query, Session};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the shell, and gives its exit status.
    #[pyfunction]
    fn shell(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        let status = py.detach(|| sharpcq_cli::main(arguments));
        io::stdout().flush().ok();
        (0..=u8::MAX).find(|&number| ExitCode::from(number) == status).unwrap_or(1)
    }
}
