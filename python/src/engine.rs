//! The threads of a connection, and how Python waits for them.

use std::num::NonZeroUsize;
use std::pin::pin;
use std::process;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use datafusion::error::Result;
use futures::channel::oneshot;
use futures::future::{self, Either};
use pyo3::prelude::*;
use sharpcq_cli::SHUTDOWN_GRACE;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::errors::{UsageError, exception, guarded};

/// How often a thread that waits looks for Ctrl-C.
const TICK: Duration = Duration::from_millis(50);
/// Enough for the deepest statement that a connection takes.
const STACK: usize = 64 << 20;

pub struct Engine {
    /// There until the engine is dropped.
    runtime: Option<Runtime>,
    process: u32,
}

impl Engine {
    pub fn new(threads: Option<NonZeroUsize>) -> PyResult<Self> {
        let mut builder = Builder::new_multi_thread();
        if let Some(threads) = threads {
            builder.worker_threads(threads.get());
        }
        let runtime = builder.thread_name("sharpcq").thread_stack_size(STACK).enable_all().build()?;
        Ok(Self { runtime: Some(runtime), process: process::id() })
    }

    /// Whether this is the child of a fork, which has none of the threads.
    pub fn is_inherited(&self) -> bool {
        self.process != process::id()
    }

    /// Runs the future that `start` makes, without the GIL. Ctrl-C drops it.
    pub fn wait<T, F>(&self, py: Python<'_>, start: impl FnOnce() -> F + Send + 'static) -> PyResult<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>>,
    {
        let Some(runtime) = self.runtime.as_ref().filter(|_| !self.is_inherited()) else {
            return Err(UsageError::new_err("this connection was opened before a fork; connect again in this process"));
        };
        let (sender, mut receiver) = mpsc::channel();
        let (_waiting, abandoned) = oneshot::channel::<()>();
        // On a thread of its own, the future need not be `Send`, and planning holds up no worker.
        runtime.spawn_blocking(move || {
            let run = || match Handle::current().block_on(future::select(abandoned, pin!(start()))) {
                Either::Left(_) => Ok(None),
                Either::Right((outcome, _)) => outcome.map(Some).map_err(exception),
            };
            guarded(run).transpose().map(|outcome| sender.send(outcome).ok())
        });
        loop {
            let receiver = &mut receiver;
            match py.detach(move || receiver.recv_timeout(TICK)) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                Err(RecvTimeoutError::Disconnected) => return Err(UsageError::new_err("the connection is closed")),
            }
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        match self.runtime.take() {
            Some(runtime) if self.is_inherited() => std::mem::forget(runtime),
            // The garbage collector can run on the thread of another engine, which must not block.
            Some(runtime) if Handle::try_current().is_ok() => runtime.shutdown_background(),
            Some(runtime) => runtime.shutdown_timeout(SHUTDOWN_GRACE),
            None => {}
        }
    }
}
