//! The interactive prompt.

use std::env;

use datafusion::DATAFUSION_VERSION;
use datafusion::error::{DataFusionError, Result};
use datafusion_cli::helper::CliHelper;
use rustyline::Editor;
use rustyline::error::ReadlineError;

use super::interpreter::Shell;
use super::script::Script;
use crate::interrupt;

/// Reads and runs statements until `\q` or Ctrl-D.
pub async fn run(shell: &mut Shell) -> Result<()> {
    if !shell.print.quiet {
        println!("sharpcq {} on DataFusion {DATAFUSION_VERSION}", env!("CARGO_PKG_VERSION"));
    }
    let mut editor = Editor::new().map_err(terminal_error)?;
    // History is a convenience: a home directory that cannot be read or written must not stop the shell.
    let history = env::home_dir().unwrap_or_default().join(".sharpcq_history");
    editor.load_history(&history).ok();

    while !shell.quit {
        editor.set_helper(Some(CliHelper::new(&shell.dialect(), shell.print.color)));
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
