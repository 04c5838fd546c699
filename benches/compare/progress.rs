//! Progress on standard error: one line that is overwritten on a terminal, and a line for each query elsewhere.

use std::io::{IsTerminal, stderr};

const CLEAR_LINE: &str = "\r\x1b[2K";

/// Announces the item at `index` of `total`.
pub fn item(index: usize, total: usize, name: &str) {
    note(&format!("[{}/{total}] {name}", index + 1));
}

/// Announces a step within that item, on a terminal only.
pub fn step(index: usize, total: usize, text: &str) {
    if stderr().is_terminal() {
        item(index, total, text);
    }
}

pub fn note(text: &str) {
    if stderr().is_terminal() { eprint!("{CLEAR_LINE}{text}") } else { eprintln!("{text}") }
}

pub fn clear() {
    if stderr().is_terminal() {
        eprint!("{CLEAR_LINE}");
    }
}
