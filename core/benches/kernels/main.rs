//! Criterion benchmarks of the counting kernels and the planner: `cargo bench --bench kernels [-- FILTER]`.
//!
//! The library keeps these modules private. They import nothing from DataFusion, so they are compiled again here.

#[allow(dead_code, unused_imports)]
#[path = "../../src/decompose/mod.rs"]
mod decompose;
#[allow(dead_code, unused_imports)]
#[path = "../../src/engine/mod.rs"]
mod engine;
#[allow(dead_code, unused_imports)]
#[path = "../../src/query/mod.rs"]
mod query;

mod counting;
mod planning;
#[path = "../shared/skew.rs"]
mod skew;

use std::time::Duration;

use criterion::Criterion;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The defaults of `sharpcq.max_width` and `sharpcq.max_degree`.
const LIMITS: decompose::Limits = decompose::Limits { max_width: 16, max_degree: 64 };

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .nresamples(2_000)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    counting::benchmarks(&mut criterion);
    planning::benchmarks(&mut criterion);
    criterion.final_summary();
}
