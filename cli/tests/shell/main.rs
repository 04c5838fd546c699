//! Drives the `sharpcq` binary as its users do.

mod bench;
mod catalog;
mod cluster;
mod first_steps;
mod folders;
mod formats;
mod graphs;
mod harness;
mod json;
mod layouts;
mod property;
mod scripts;
mod session;
#[cfg(target_os = "linux")]
mod terminal;
mod values;
mod workbooks;
