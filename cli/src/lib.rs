//! `sharpcq`: a SQL shell that counts over joins without producing the join.
//!
//! [`args`] reads the command line and [`session`] turns it into a DataFusion session, whose catalog finds local files
//! through [`files`]. The session then goes to the [`shell`], or to [`mod@bench`]. With workers, it runs its plans on
//! the [`cluster`].
//!
//! This library is what the binary and the Python package share: [`main`] and [`Connection`]. Its interface is not
//! promised.

mod args;
mod bench;
mod cluster;
mod connection;
mod draw;
mod files;
mod interrupt;
mod progress;
mod resources;
mod session;
mod shell;
mod stage;
mod stores;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use datafusion::error::Result;
use mimalloc::MiMalloc;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::args::{Cli, Command};
pub use crate::connection::{Connection, Explanation, Parameters, Setup};
pub use crate::files::{Note, column_names};

#[global_allocator]
static ALLOCATOR: MiMalloc = MiMalloc;

/// How long cancelled work gets, at exit, to delete its spill files.
pub const SHUTDOWN_GRACE: Duration = Duration::from_millis(250);

/// Runs the shell on a command line. The process should end afterwards.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let cli = Cli::parse_from(arguments);
    start_tracing();
    run(cli).unwrap_or_else(|error| {
        eprintln!("{error}");
        ExitCode::FAILURE
    })
}

fn run(cli: Cli) -> Result<ExitCode> {
    let runtime = tokio::runtime::Runtime::new()?;
    let status = runtime.block_on(async {
        match cli.command {
            None => shell::run(cli.shell).await,
            Some(Command::Bench(args)) => bench::run(*args).await,
            Some(Command::Draw(args)) => shell::run_draw(*args).await,
            Some(Command::Worker(args)) => cluster::worker::run(args).await,
        }
    });
    // What is left of a failed distributed query panics if it sees its tasks being shut down.
    std::panic::set_hook(Box::new(|_| {}));
    runtime.shutdown_timeout(SHUTDOWN_GRACE);
    status
}

/// Sends the events and spans that `SHARPCQ_LOG` selects to standard error.
fn start_tracing() {
    let Ok(filter) = std::env::var("SHARPCQ_LOG") else { return };
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(filter))
        .with_span_events(FmtSpan::CLOSE)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(|| {
            progress::erase();
            io::stderr()
        })
        .init();
}
