//! The tests of the library through its public interface. They are one binary, since each links DataFusion.

mod choice;
mod embedding;
mod large;
mod limits;
mod property;
mod recipes;
mod savings;
mod scans;
mod sql_files;
mod support;

/// Planning is mostly allocation, and a soak is mostly planning.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
