//! Ctrl-C.
//!
//! The signal is awaited on a thread of its own, because a runtime whose workers are all busy notices signals late.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Once, mpsc};
use std::{io, process, thread};

use tokio::sync::Notify;

/// The exit status of a process that SIGINT ended, by convention.
pub const EXIT_STATUS: u8 = 130;

static PRESSED: Notify = Notify::const_new();
static UNANSWERED: AtomicBool = AtomicBool::new(false);

/// Runs `work` to its end, or drops it at Ctrl-C and returns `None`.
pub async fn cancellable<T>(work: impl Future<Output = T>) -> Option<T> {
    static LISTENER: Once = Once::new();
    LISTENER.call_once(start_listener);
    tokio::select! {
        biased;
        () = PRESSED.notified() => {
            UNANSWERED.store(false, Ordering::Relaxed);
            eprintln!("Cancelled.");
            None
        }
        output = work => Some(output),
    }
}

/// Returns once the handler is installed. The line editor saves and restores the handler around each prompt, and would
/// undo one that came later.
fn start_listener() {
    let (installed, wait) = mpsc::channel();
    thread::spawn(move || listen(installed));
    // If the listener fails to start, Ctrl-C keeps its default effect of ending the process.
    wait.recv().ok();
}

fn listen(installed: mpsc::Sender<()>) -> io::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        #[cfg(unix)]
        let mut presses = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::interrupt())?;
        #[cfg(windows)]
        let mut presses = tokio::signal::windows::ctrl_c()?;
        installed.send(()).ok();
        while presses.recv().await.is_some() {
            if UNANSWERED.swap(true, Ordering::Relaxed) {
                // The work has not yielded since the last Ctrl-C, so it cannot be dropped.
                process::exit(EXIT_STATUS.into());
            }
            PRESSED.notify_one();
        }
        Ok(())
    })
}
