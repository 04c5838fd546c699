//! What both ends of a connection have in common.

use std::time::Duration;

use datafusion::error::Result;
use tokio::runtime::{self, Handle};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Both ends of a connection ping this often, and give the other up when it has been silent for the timeout.
pub const PING_INTERVAL: Duration = Duration::from_secs(2);
pub const PING_TIMEOUT: Duration = Duration::from_secs(6);

/// Starts threads that serve connections and nothing else, so that a process busy with a query still answers pings.
pub fn start_network() -> Result<Handle> {
    let runtime = runtime::Builder::new_multi_thread().worker_threads(2).thread_name("network").enable_all().build()?;
    Ok(Box::leak(Box::new(runtime)).handle().clone())
}
