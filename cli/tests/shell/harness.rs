//! A scratch directory, and the binary run inside it.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_sharpcq");

/// A query that takes days, in constant memory.
pub const ENDLESS: &str = "SELECT sum(value % 7) FROM range(1000000000000000)";

/// The working, home and temporary directory of the processes of one test.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(TempDir::new().unwrap());
        fs::create_dir(sandbox.path("tmp")).unwrap();
        sandbox
    }

    pub fn with(name: &str, content: impl AsRef<[u8]>) -> Self {
        let sandbox = Self::new();
        sandbox.write(name, content);
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).env("HOME", self.0.path()).env("TMPDIR", self.path("tmp"));
        command.env_remove("SHARPCQ_LOG").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, args: &[&str]) -> Run {
        self.pipe(args, "")
    }

    pub fn pipe(&self, args: &[&str], input: impl AsRef<[u8]>) -> Run {
        let mut child = self.command(BINARY).args(args).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_ref()).unwrap();
        child.wait_with_output().unwrap().into()
    }

    /// Runs statements quietly, with results as CSV.
    pub fn sql(&self, args: &[&str], sql: &str) -> Run {
        self.run(&[&["-q", "--format", "csv"], args, &["-c", sql]].concat())
    }
}

#[derive(Debug)]
pub struct Run {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

impl Run {
    /// The output of a run that must have succeeded.
    #[track_caller]
    pub fn ok(&self) -> &str {
        assert_eq!(self.status, Some(0), "{self:#?}");
        &self.stdout
    }

    #[track_caller]
    pub fn prints(&self, expected: &str) -> &Self {
        assert_eq!(self.ok(), expected, "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn shows(&self, parts: &[&str]) -> &Self {
        assert!(parts.iter().all(|part| self.ok().contains(part)), "expected {parts:?} in\n{}", self.stdout);
        self
    }

    #[track_caller]
    pub fn reports(&self, parts: &[&str]) -> &Self {
        assert!(parts.iter().all(|part| self.stderr.contains(part)), "expected {parts:?} in\n{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn fails(&self, parts: &[&str]) -> &Self {
        assert!(matches!(self.status, Some(1 | 2)), "{self:#?}");
        self.reports(parts)
    }
}

/// All rows of `t.csv` with this content.
pub fn read(content: impl AsRef<[u8]>, options: &[&str]) -> Run {
    Sandbox::with("t.csv", content).sql(options, "SELECT * FROM 't.csv'")
}

/// The text as little-endian UTF-16.
pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}
