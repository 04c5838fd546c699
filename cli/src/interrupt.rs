//! Ctrl-C.
//!
//! The signal is awaited on a thread of its own, because a runtime whose workers are all busy notices signals late.

use std::process;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use tokio::sync::Notify;

/// The exit status of a process that SIGINT ended, by convention.
pub const EXIT_STATUS: u8 = 130;

static PRESSED: Notify = Notify::const_new();
static UNANSWERED: AtomicBool = AtomicBool::new(false);

/// Runs `work` to its end, or drops it at Ctrl-C and returns `None`.
pub async fn cancellable<T>(work: impl Future<Output = T>) -> Option<T> {
    static LISTENER: Once = Once::new();
    LISTENER.call_once(|| drop(thread::spawn(listen)));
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

/// If this fails to start, Ctrl-C keeps its default effect of ending the process.
fn listen() -> std::io::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        loop {
            tokio::signal::ctrl_c().await?;
            if UNANSWERED.swap(true, Ordering::Relaxed) {
                // The work has not yielded since the last Ctrl-C, so it cannot be dropped.
                process::exit(EXIT_STATUS.into());
            }
            PRESSED.notify_one();
        }
    })
}
