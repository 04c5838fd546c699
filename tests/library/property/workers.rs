//! Workers in this process, on loopback.
//!
//! Each side has a resolver of its own. The shared one is found by an address, and so may hold the connections of a
//! runtime that has ended.

use std::sync::LazyLock;

use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::grpc::DefaultChannelResolver;
use datafusion_distributed::{DistributedExt, Worker, WorkerQueryContext, WorkerResolver};
use datafusion_sharpcq::SharpCqClusterExt;
use tokio::runtime::Runtime;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use url::Url;

const MOST: usize = 4;

static WORKERS: LazyLock<(Vec<Url>, Runtime)> = LazyLock::new(|| {
    let runtime = crate::property::runtime();
    let start = |_| {
        let _inside = runtime.enter();
        let channels = DefaultChannelResolver::default();
        let worker = Worker::from_session_builder(move |WorkerQueryContext { builder, .. }| {
            let builder = builder.with_distributed_channel_resolver(channels.clone());
            async { Ok(builder.with_sharpcq_worker().build()) }
        });
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        let url = format!("http://{}", incoming.local_addr().unwrap()).parse().unwrap();
        runtime.spawn(Server::builder().serve_with_incoming(worker.into_worker_server(), incoming));
        url
    };
    ((0..MOST).map(start).collect(), runtime)
});

struct First(usize);

impl WorkerResolver for First {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(WORKERS.0[..self.0].to_vec())
    }
}

pub fn coordinate(builder: SessionStateBuilder, workers: usize) -> SessionStateBuilder {
    builder
        .with_distributed_channel_resolver(DefaultChannelResolver::default())
        .with_sharpcq_coordinator(First(workers))
}
