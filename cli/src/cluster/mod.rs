//! The shell as the coordinator of a cluster, and `sharpcq worker`.
//!
//! The library plans the stages and `datafusion-distributed` runs them. What is added here is the [`worker`] process,
//! the [`token`] that guards it, and the [`links`] through which the shell and the workers call each other.

mod links;
mod network;
mod settings;
mod token;
pub mod worker;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::{DistributedExt, WorkerResolver};
use datafusion_sharpcq::SharpCqClusterExt;
use url::Url;

use self::links::Links;
use self::network::start_network;
use self::token::Token;
use crate::files;

/// Switches the extension on, and has the session run its plans on `workers`.
pub fn coordinate(builder: SessionStateBuilder, workers: &[Url]) -> Result<SessionStateBuilder> {
    Ok(builder
        .with_sharpcq_coordinator(Workers(workers.to_vec()))
        // Object stores are set up by statements, with credentials that stay in the shell.
        .with_sharpcq_worker_files(|url| url.starts_with("file:") && !files::is_copy(url))
        .with_distributed_channel_resolver(Links::new(Token::from_env()?, start_network()?)))
}

struct Workers(Vec<Url>);

impl WorkerResolver for Workers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}
