//! Criterion benchmarks of the counting kernels and the planner: `cargo bench -p sharpcq-core --bench kernels [-- FILTER]`.

mod counting;
mod planning;

use std::time::Duration;

use criterion::Criterion;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .nresamples(2_000)
        .warm_up_time(Duration::from_millis(50))
        .measurement_time(Duration::from_millis(250))
        .configure_from_args();
    counting::benchmarks(&mut criterion);
    planning::benchmarks(&mut criterion);
    criterion.final_summary();
}
