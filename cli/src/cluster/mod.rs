//! The shell as the coordinator of a cluster, and `sharpcq worker`.
//!
//! The library plans the stages and `datafusion-distributed` runs them. What is added here is the [`worker`] process, with
//! the [`token`] that guards it and the [`storage`] that it is [`allowed`] to read; the [`links`] through which the shell
//! and the workers call each other, perhaps over [`tls`]; and the [`roster`] of those that answer, on which a query is
//! [`rerun`] after some [`faults`].

mod allowed;
mod faults;
mod links;
mod network;
mod rerun;
mod roster;
mod settings;
mod storage;
mod tls;
mod token;
pub mod worker;

use std::sync::Arc;

use datafusion::common::config_err;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::DistributedExt;
use datafusion_sharpcq::SharpCqClusterExt;
use url::Url;

pub use self::allowed::Allowed;
use self::links::Links;
use self::network::start_network;
use self::rerun::Rerunner;
use self::roster::Roster;
use self::storage::{is_shared_file, is_store};
use self::token::Token;
use crate::args::ClusterArgs;
use crate::files::Note;

/// Switches the extension on, and has the session run its plans on the workers. `listener` is told of those that are lost.
pub fn coordinate(builder: SessionStateBuilder, args: &ClusterArgs, listener: fn(Note)) -> Result<SessionStateBuilder> {
    let has_tls = args.tls_ca.is_some() || args.workers.iter().any(|url| url.scheme() == "https");
    if let Some(plain) = args.workers.iter().find(|url| has_tls && url.scheme() != "https") {
        return config_err!("{} would be called without TLS: write https:// before each worker", faults::name(plain));
    }
    let tls = has_tls.then(|| tls::connector(args.tls_ca.as_deref())).transpose()?;
    let links = Links::new(Token::from_env()?, tls, start_network()?);
    let roster = Roster::new(&args.workers, links.clone(), listener);
    let mut builder = builder
        .with_sharpcq_coordinator(roster.clone())
        .with_sharpcq_worker_files(|url| is_shared_file(url) || Url::parse(url).is_ok_and(|url| is_store(&url)))
        .with_distributed_channel_resolver(links);
    let inner = builder.query_planner().take().expect("with_sharpcq_coordinator sets a planner");
    Ok(builder.with_query_planner(Arc::new(Rerunner { inner, roster })))
}
