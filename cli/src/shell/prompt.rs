//! The interactive prompt.

use std::env;

use datafusion::DATAFUSION_VERSION;
use datafusion::error::{DataFusionError, Result};
use datafusion_cli::helper::CliHelper;
use itertools::Itertools;
use rustyline::error::ReadlineError;
use rustyline::{CompletionType, Config, Editor};

use super::completion::{Completion, spelled};
use super::interpreter::Shell;
use super::script::Script;
use crate::interrupt;

/// Reads and runs statements until `\q` or Ctrl-D.
pub async fn run(shell: &mut Shell) -> Result<()> {
    if !shell.print.quiet {
        println!("sharpcq {} on DataFusion {DATAFUSION_VERSION}", env!("CARGO_PKG_VERSION"));
        match &shell.session.files.names()[..] {
            [] => println!("Read a file with FROM 'data.csv';"),
            names => println!("Tables: {}", names.iter().map(|name| spelled(name)).format(", ")),
        }
        println!("A statement ends with a semicolon, and Tab completes names.");
    }
    let config = Config::builder().completion_type(CompletionType::List).build();
    let mut editor = Editor::with_config(config).map_err(terminal_error)?;
    // History is a convenience: a home directory that cannot be read or written must not stop the shell.
    let history = env::home_dir().unwrap_or_default().join(".sharpcq_history");
    editor.load_history(&history).ok();

    while !shell.quit {
        let (dialect, tables) = (shell.dialect(), shell.session.files.clone());
        editor.set_helper(Some(Completion { stock: CliHelper::new(&dialect, shell.print.color), tables, dialect }));
        match editor.readline("> ") {
            Ok(entry) => {
                editor.add_history_entry(entry.trim_end()).map_err(terminal_error)?;
                editor.append_history(&history).ok();
                interrupt::cancellable(shell.run_script(Script::from_text(&entry))).await.transpose()?;
                shell.include_depth = 0;
            }
            Err(ReadlineError::Interrupted) => println!("^C"),
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(terminal_error(error)),
        }
    }
    Ok(())
}

fn terminal_error(error: ReadlineError) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}
