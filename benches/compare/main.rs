//! The extension against stock DataFusion, on generated data: `cargo bench --bench compare [-- SUITE]`.
//!
//! Tables go to standard output and progress to standard error. The data, the JSON and the chart are kept in
//! `target/tmp/compare`. The run fails if two plans give different answers. `--help` lists the suites and options.

mod bound;
mod data;
mod measure;
mod options;
mod paths;
mod progress;
mod report;
mod suites;
mod workload;

use std::process::ExitCode;
use std::{env, panic, thread};

use datafusion::common::exec_err;
use datafusion::error::Result;

use self::options::{Options, USAGE};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// DataFusion recurses once for each table of a join.
const STACK: usize = 64 << 20;

fn main() -> ExitCode {
    let options = match Options::parse(env::args().skip(1)) {
        Ok(options) => options,
        Err(message) => {
            eprintln!("error: {message}\n\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    if options.help {
        println!("{USAGE}");
    } else if let Err(error) = run(options) {
        progress::clear();
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn run(options: Options) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let suites = thread::Builder::new().stack_size(STACK).spawn(move || {
        let outcome = runtime.block_on(run_suites(&options));
        // A plan that ignores its cancellation must not keep the error from being shown.
        runtime.shutdown_background();
        outcome
    })?;
    suites.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
}

async fn run_suites(options: &Options) -> Result<()> {
    if options.quick {
        println!("Quick run: the inputs are tiny, so the figures say little.");
    }
    let mut reported = false;
    for suite in &options.suites {
        let Some(report) = suites::run(*suite, options).await? else { continue };
        progress::clear();
        println!("\n{}", suite.name());
        report.publish(suite.name(), options, &paths::directory())?;
        reported = true;
    }
    if reported { Ok(()) } else { exec_err!("--only matches no query of these suites") }
}
