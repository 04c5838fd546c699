//! A line on standard error that shows what long work is doing.

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use crate::stage;

const DELAY: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);

/// The line that is on the screen, if any. Whoever holds the lock may write to the terminal.
static LINE: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Shows a spinner from a second after its creation until it is dropped, if standard error is a terminal.
pub struct Progress {
    paused: Arc<AtomicBool>,
    /// The drawing thread ends when this is dropped.
    _alive: mpsc::Sender<()>,
}

impl Progress {
    pub fn start(activity: &str) -> Self {
        let paused = Arc::new(AtomicBool::new(false));
        let (alive, dropped) = mpsc::channel();
        if io::stderr().is_terminal() {
            let (paused, activity, start) = (paused.clone(), activity.to_owned(), Instant::now());
            thread::spawn(move || {
                let mut wait = DELAY;
                while dropped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                    wait = TICK;
                    let mut line = LINE.lock().unwrap_or_else(PoisonError::into_inner);
                    if !paused.load(Ordering::Relaxed) {
                        let stage = stage::describe().map_or_else(String::new, |stage| format!(": {stage}"));
                        let spinner = line.get_or_insert_with(ProgressBar::new_spinner);
                        spinner.set_message(format!(
                            "{activity}, {:.1} s{stage} (Ctrl-C cancels)",
                            start.elapsed().as_secs_f64()
                        ));
                        spinner.tick();
                    }
                }
            });
        }
        Self { paused, _alive: alive }
    }

    /// Takes the spinner off the screen, so that results can be printed.
    pub fn pause(&self) {
        self.paused.store(true, Ordering::Relaxed);
        erase();
    }

    pub fn resume(&self) {
        self.paused.store(false, Ordering::Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.pause();
    }
}

/// Prints a line on standard error, clear of any spinner.
pub fn note(message: impl Display) {
    let _line = blank_line();
    eprintln!("{message}");
}

/// Takes the spinner off the screen until its next tick.
pub fn erase() {
    drop(blank_line());
}

fn blank_line() -> MutexGuard<'static, Option<ProgressBar>> {
    let mut line = LINE.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(spinner) = line.take() {
        spinner.finish_and_clear();
    }
    line
}
