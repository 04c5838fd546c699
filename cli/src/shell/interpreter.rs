//! Runs the statements and the backslash commands of a script.

use std::path::{Path, PathBuf};

use datafusion::common::{exec_err, plan_datafusion_err, plan_err};
use datafusion::config::Dialect;
use datafusion::error::{DataFusionError, Result};
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::object_storage::is_stdin_location;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use super::advice::advice;
use super::script::Script;
use super::spelling::plannable;
use super::split::{Input, Splitter};
use super::statement;
use crate::draw::draw;
use crate::session::Session;

/// How deep `\i` may nest, which stops a script that includes itself.
const MAX_INCLUDE_DEPTH: usize = 16;

pub fn is_stdin(path: &Path) -> bool {
    path.to_str().is_some_and(is_stdin_location)
}

/// Options that print neither rows nor timings.
pub fn quiet(session: &Session) -> PrintOptions {
    PrintOptions {
        format: PrintFormat::Table,
        quiet: true,
        maxrows: MaxRows::Limited(0),
        color: false,
        instrumented_registry: session.object_stores.clone(),
    }
}

pub struct Shell {
    pub session: Session,
    pub(super) print: PrintOptions,
    /// Whether results are thrown away instead of printed.
    silent: bool,
    /// Whether any statement has failed.
    pub failed: bool,
    pub(super) quit: bool,
    pub(super) include_depth: usize,
}

impl Shell {
    pub(super) fn new(session: Session, print: PrintOptions) -> Self {
        Self { session, print, silent: false, failed: false, quit: false, include_depth: 0 }
    }

    /// A shell that prints nothing but errors, and has run `scripts`.
    pub async fn set_up(session: Session, scripts: &[PathBuf]) -> Result<Self> {
        let print = quiet(&session);
        let mut shell = Self { silent: true, ..Self::new(session, print) };
        for path in scripts {
            shell.run_file(path).await?;
        }
        if shell.failed { exec_err!("a set-up statement failed, so nothing was timed or drawn") } else { Ok(shell) }
    }

    /// `error`, with a line on what to do if there is one to add.
    pub fn with_advice(&self, error: DataFusionError) -> DataFusionError {
        match advice(&error, || self.session.files.names()) {
            Some(advice) => DataFusionError::Execution(format!("{}\n{advice}", error.find_root().message())),
            None => error,
        }
    }

    pub async fn draw(&self, sql: &str, path: &Path) -> Result<()> {
        draw(&self.session.ctx, &plannable(&self.session.ctx.state(), sql).await?, path).await
    }

    pub async fn run_file(&mut self, path: &Path) -> Result<()> {
        self.run_script(if is_stdin(path) { Script::from_stdin() } else { Script::from_file(path)? }).await
    }

    /// Runs a script to its end or its `\q`. A failed statement is reported and remembered; the error that this returns
    /// is that of reading the script.
    pub(super) async fn run_script(&mut self, mut script: Script) -> Result<()> {
        let mut splitter = Splitter::default();
        while !self.quit {
            let Some(line) = script.next_line().await? else {
                let last = splitter.finish(self.dialect());
                self.run_all(last).await;
                break;
            };
            let complete = splitter.push_line(&line, self.dialect());
            self.run_all(complete).await;
        }
        Ok(())
    }

    async fn run_all(&mut self, inputs: impl IntoIterator<Item = Input>) {
        for input in inputs {
            let outcome = match input {
                Input::Statement(sql) => statement::run(&self.session.ctx, &sql, &self.print, self.silent).await,
                Input::Command(command) => self.run_command(&command).await,
            };
            if let Err(error) = outcome {
                eprintln!("{error}");
                advice(&error, || self.session.files.names()).into_iter().for_each(|own| eprintln!("{own}"));
                self.failed = true;
            }
        }
    }

    /// Runs a backslash command, given without its backslash.
    async fn run_command(&mut self, text: &str) -> Result<()> {
        let unknown = |()| plan_datafusion_err!("'\\{text}' is not a command; '\\?' lists the commands");
        if let Some(rest) = text.strip_prefix("draw").filter(|rest| rest.is_empty() || rest.starts_with(' ')) {
            let Some((path, sql)) = rest.trim().split_once(' ') else {
                return plan_err!("write \\draw plan.svg SELECT ...");
            };
            return self.draw(sql, Path::new(path)).await;
        }
        match text.parse().map_err(unknown)? {
            Command::Help => {
                Command::Help.execute(&self.session.ctx, &mut self.print).await?;
                println!("\\draw FILE.svg QUERY draws a query beside its decomposition.");
            }
            Command::Quit => self.quit = true,
            Command::Include(Some(path)) => self.include(Path::new(&path)).await?,
            Command::OutputFormat(None) => println!("Output format is {:?}.", self.print.format),
            Command::OutputFormat(Some(setting)) => {
                setting.parse::<OutputFormat>().map_err(unknown)?.execute(&mut self.print)?;
            }
            command => command.execute(&self.session.ctx, &mut self.print).await?,
        }
        Ok(())
    }

    async fn include(&mut self, path: &Path) -> Result<()> {
        if self.include_depth == MAX_INCLUDE_DEPTH {
            return Err(plan_datafusion_err!("{}: scripts are nested over {MAX_INCLUDE_DEPTH} deep", path.display()));
        }
        self.include_depth += 1;
        let outcome = Box::pin(self.run_file(path)).await;
        self.include_depth -= 1;
        outcome
    }

    pub(super) fn dialect(&self) -> Dialect {
        self.session.ctx.state_ref().read().config_options().sql_parser.dialect
    }
}
