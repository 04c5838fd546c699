//! The lines of a script, whatever its encoding and line ends.

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::{thread, vec};

use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use tokio::sync::mpsc;

use crate::files::encoding;

/// How many lines of standard input are read ahead of the running statement.
const READ_AHEAD: usize = 1024;

pub enum Script {
    Whole(vec::IntoIter<String>),
    /// Lines as they arrive, so that a program can wait for one answer before it writes the next statement.
    Piped(mpsc::Receiver<io::Result<String>>),
}

impl Script {
    pub fn from_text(text: &str) -> Self {
        let lines = if text.contains('\n') { text.lines().collect() } else { text.split('\r').collect::<Vec<_>>() };
        let interpreter_line = usize::from(text.starts_with("#!"));
        Self::Whole(lines.into_iter().skip(interpreter_line).map(str::to_owned).collect::<Vec<_>>().into_iter())
    }

    pub fn from_file(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).map_err(|error| exec_datafusion_err!("{}: {error}", path.display()))?;
        let encoding = encoding::detect(bytes.as_slice()).map_err(|problem| problem.in_file(path))?;
        Ok(Self::from_text(&encoding.decode(&bytes).0))
    }

    pub fn from_stdin() -> Self {
        let (sender, receiver) = mpsc::channel(READ_AHEAD);
        thread::spawn(move || {
            let mut stdin = io::stdin().lock();
            let encoding = stdin.fill_buf().ok().and_then(encoding::evident).unwrap_or(encoding_rs::UTF_8);
            let lines = BufReader::new(encoding::decode(stdin, encoding)).lines();
            let mut lines = lines.skip_while(|line| line.as_ref().is_ok_and(|line| line.starts_with("#!")));
            lines.try_for_each(|line| sender.blocking_send(line))
        });
        Self::Piped(receiver)
    }

    pub async fn next_line(&mut self) -> Result<Option<String>> {
        match self {
            Self::Whole(lines) => Ok(lines.next()),
            Self::Piped(lines) => {
                lines.recv().await.transpose().map_err(|error| exec_datafusion_err!("standard input: {error}"))
            }
        }
    }
}
