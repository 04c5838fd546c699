//! The memory and the disk that a shell or a worker may use.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cli::pool_type::PoolType;

use crate::args::ResourceArgs;

pub fn runtime(args: &ResourceArgs) -> RuntimeEnvBuilder {
    let mut runtime = RuntimeEnvBuilder::new();
    if let Some(bytes) = args.memory_limit {
        runtime = runtime.with_memory_pool(match args.mem_pool_type {
            PoolType::Greedy => tracked(GreedyMemoryPool::new(bytes), args.top_memory_consumers),
            PoolType::Fair => tracked(FairSpillPool::new(bytes), args.top_memory_consumers),
        });
    }
    if let Some(bytes) = args.disk_limit {
        runtime = runtime.with_max_temp_directory_size(bytes as u64);
    }
    runtime
}

fn tracked(pool: impl MemoryPool, consumers: usize) -> Arc<dyn MemoryPool> {
    match NonZeroUsize::new(consumers) {
        Some(consumers) => Arc::new(TrackConsumersPool::new(pool, consumers)),
        None => Arc::new(pool),
    }
}
