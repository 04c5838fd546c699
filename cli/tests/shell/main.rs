//! Drives the `sharpcq` binary as its users do.

mod bench;
mod catalog;
mod cluster;
mod formats;
mod harness;
mod layouts;
mod scripts;
mod session;
#[cfg(target_os = "linux")]
mod terminal;
mod values;
