//! The lines of a script, whatever its encoding and line ends.

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::{mem, thread, vec};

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
        let lines = lines_of(text).skip_while(|line| is_interpreter_line(line));
        Self::Whole(lines.map(str::to_owned).collect::<Vec<_>>().into_iter())
    }

    pub fn from_file(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).map_err(|error| exec_datafusion_err!("{}: {error}", path.display()))?;
        let encoding = encoding::detect(bytes.as_slice()).map_err(|problem| problem.in_file(path))?;
        Ok(Self::from_text(&encoding.decode(&bytes).0))
    }

    pub fn from_stdin() -> Self {
        let (sender, receiver) = mpsc::channel(READ_AHEAD);
        thread::spawn(move || {
            if let Err(error) = send_lines_of_stdin(&sender) {
                // Nobody is left to tell if the receiver is gone.
                sender.blocking_send(Err(error)).ok();
            }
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

fn send_lines_of_stdin(sender: &mpsc::Sender<io::Result<String>>) -> io::Result<()> {
    let mut stdin = io::stdin().lock();
    // Waiting for the whole script would tell its encoding better, but would hold back the first answer.
    let head = stdin.fill_buf()?;
    let whole_lines = &head[..head.iter().rposition(|byte| *byte == b'\n').unwrap_or(0)];
    let encoding = encoding::evident(head).or_else(|| encoding::detect(whole_lines).ok()).unwrap_or(encoding_rs::UTF_8);
    let mut at_start = true;
    for text in BufReader::new(encoding::decode(stdin, encoding)).lines() {
        for line in text?.split('\r') {
            if !(mem::take(&mut at_start) && is_interpreter_line(line)) {
                sender.blocking_send(Ok(line.to_owned())).map_err(io::Error::other)?;
            }
        }
    }
    Ok(())
}

fn lines_of(text: &str) -> impl Iterator<Item = &str> {
    text.lines().flat_map(|line| line.split('\r'))
}

fn is_interpreter_line(line: &str) -> bool {
    line.starts_with("#!")
}
