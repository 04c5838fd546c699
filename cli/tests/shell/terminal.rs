//! The prompt, progress and Ctrl-C, on a pseudo-terminal from util-linux's `script`.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use crate::harness::{BINARY, ENDLESS, Sandbox};

const PATIENCE: Duration = Duration::from_secs(60);
const ERASE_LINE: &str = "\x1b[2K";
/// The line editor turns bracketed paste on when it is ready for keys.
const READY: &str = "\x1b[?2004h";

struct Terminal {
    child: Child,
    output: Receiver<u8>,
}

impl Terminal {
    fn open(sandbox: &Sandbox, args: &str) -> Self {
        let line = format!("stty cols 100 rows 30; exec '{BINARY}' {args}");
        let mut command = sandbox.command("script");
        let mut child =
            command.env("TERM", "xterm").env("SHELL", "/bin/sh").args(["-qec", &line, "/dev/null"]).spawn().unwrap();
        let screen = BufReader::new(child.stdout.take().unwrap());
        let (sender, output) = mpsc::channel();
        thread::spawn(move || screen.bytes().map_while(Result::ok).try_for_each(|byte| sender.send(byte)));
        Self { child, output }
    }

    fn press(&mut self, keys: &str) {
        self.child.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
    }

    /// The output up to the next occurrence of `text`.
    #[track_caller]
    fn until(&self, text: &str) -> String {
        let mut seen = Vec::new();
        while !seen.ends_with(text.as_bytes()) {
            let Ok(byte) = self.output.recv_timeout(PATIENCE) else {
                panic!("expected {text:?} in {:?}", String::from_utf8_lossy(&seen));
            };
            seen.push(byte);
        }
        String::from_utf8(seen).unwrap()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

#[test]
fn ctrl_c_cancels_the_statement_and_keeps_the_prompt() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, "");
    for _ in 0..2 {
        terminal.until(READY);
        terminal.press(&format!("{ENDLESS};\r"));
        terminal.until("Running, 1.");
        terminal.press("\x03");
        terminal.until("Cancelled.");
    }
    terminal.until(READY);
    terminal.press("SELECT 6 * 7\rAS answer;\r");
    terminal.until("| 42 ");
    terminal.until(READY);
    terminal.press("\\q\r");
    assert!(terminal.child.wait().unwrap().success());
}

#[test]
fn a_long_count_shows_its_stage_and_the_share_done() {
    let sandbox = Sandbox::new();
    let tables = ["a", "b", "c", "d", "e"].map(|name| format!("range(300) {name}({name})")).join(", ");
    let mut terminal =
        Terminal::open(&sandbox, &format!("-c 'SELECT COUNT(*) FROM {tables} WHERE a + b + c + d + e < 0'"));
    terminal.until(" s: counting 0% ");
    terminal.press("\x03");
    terminal.until("Cancelled.");
}

#[test]
fn the_spinner_is_erased_before_the_result() {
    for (format, result) in [("table", "+-------+"), ("csv", "value")] {
        let sandbox = Sandbox::new();
        assert!(sandbox.command("mkfifo").arg("slow.csv").status().unwrap().success());
        let terminal =
            Terminal::open(&sandbox, &format!(r#"--format {format} -c "SELECT a AS value FROM 'slow.csv'""#));
        terminal.until("Running, 1.");
        sandbox.write("slow.csv", "a\n1\n");
        let before = terminal.until(result);
        let last_line = before.rsplit('\n').next().unwrap();
        assert_eq!(last_line.rsplit(ERASE_LINE).next(), Some(result), "{before:?}");
    }
}

#[test]
fn ctrl_c_ends_a_script_and_a_pipe_gets_no_progress() {
    let sandbox = Sandbox::new();
    let script = format!("SELECT 1; {ENDLESS}; SELECT 'later'");
    let mut child = sandbox.command(BINARY).args(["-q", "--format", "nd-json", "-c", &script]).spawn().unwrap();
    let mut results = BufReader::new(child.stdout.take().unwrap()).lines();
    results.next().unwrap().unwrap();
    thread::sleep(Duration::from_millis(1500));
    assert!(Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap().success());

    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr.as_slice()), (Some(130), &b"Cancelled.\n"[..]));
    assert!(results.next().is_none());
}

#[test]
fn files_open_a_prompt_that_completes_their_names() {
    let sandbox = Sandbox::with("orders.csv", "Unit Price,quantity\n6,7\n");
    let mut terminal = Terminal::open(&sandbox, "orders.csv");
    terminal.until("Tables: orders");
    terminal.until(READY);
    terminal.press("SELECT uni\t * o.qu\t FROM ord\t o;\r");
    terminal.until("| 42 ");
}
