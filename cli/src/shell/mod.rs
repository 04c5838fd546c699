//! The shell: takes statements from the prompt, from scripts and from `-c`, and runs them one by one.

mod advice;
mod completion;
mod interpreter;
mod prompt;
mod script;
mod spelling;
mod split;
mod statement;

use std::env;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use datafusion::common::config_err;
use datafusion::error::{DataFusionError, Result};
use datafusion_cli::object_storage::StdinCarriesCommands;
use datafusion_cli::print_options::PrintOptions;

use self::interpreter::is_stdin;
pub use self::interpreter::{Shell, quiet};
use self::script::Script;
pub use self::spelling::{Planned, plannable, planned};
pub use self::split::Tokens;
use crate::args::{DrawArgs, ShellArgs};
use crate::files::Note;
use crate::interrupt;
use crate::session::Session;

pub async fn run(args: ShellArgs) -> Result<ExitCode> {
    let reads_stdin = args.command.is_empty() && args.file.is_empty();
    let interactive = reads_stdin && io::stdin().is_terminal();
    let scripts = async {
        let session = Session::new(&args.session, &args.cluster, Note::print).await?;
        for location in &args.files {
            session.files.add_file(&session.ctx, location).await?;
        }
        let commands = session.take_files(&args.command).await?;
        session.object_stores.set_instrument_mode(args.object_store_profiling);
        if reads_stdin || args.file.iter().any(|path| is_stdin(path)) {
            session.ctx.state_ref().write().config_mut().set_extension(Arc::new(StdinCarriesCommands));
        }
        let print = PrintOptions {
            format: args.format,
            quiet: args.quiet,
            maxrows: args.maxrows,
            color: args.color,
            instrumented_registry: session.object_stores.clone(),
        };
        let mut shell = Shell::new(session, print);

        let startup = args.rc.clone().unwrap_or_else(|| default_rc().filter(|_| reads_stdin).into_iter().collect());
        for path in startup.iter().chain(&args.file) {
            shell.run_file(path).await?;
        }
        for command in commands {
            shell.run_script(Script::from_text(command)).await?;
        }
        if reads_stdin && !interactive {
            shell.run_script(Script::from_stdin()).await?;
        }
        Ok::<_, DataFusionError>(shell)
    };
    let Some(mut shell) = interrupt::cancellable(scripts).await.transpose()? else {
        return Ok(ExitCode::from(interrupt::EXIT_STATUS));
    };
    if interactive {
        prompt::run(&mut shell).await?;
    }
    Ok(if shell.failed && !interactive { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

pub async fn run_draw(args: DrawArgs) -> Result<ExitCode> {
    let drawn = interrupt::cancellable(async {
        let session = Session::new(&args.session, &Default::default(), Note::print).await?;
        let [query] = session.take_files(&args.arguments).await?[..] else {
            return config_err!("give one query in quotes, and any files that exist");
        };
        let shell = Shell::set_up(session, &args.file).await?;
        shell.draw(query, &args.output).await.map_err(|error| shell.with_advice(error))
    });
    Ok(drawn.await.transpose()?.map_or(ExitCode::from(interrupt::EXIT_STATUS), |()| ExitCode::SUCCESS))
}

fn default_rc() -> Option<PathBuf> {
    env::home_dir().map(|home| home.join(".datafusionrc")).filter(|path| path.exists())
}
