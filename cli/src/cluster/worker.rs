//! `sharpcq worker`: runs the plans that it is sent.

use std::convert::Infallible;
use std::net::{SocketAddr, ToSocketAddrs};
use std::process::{self, ExitCode};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{io, panic};

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{config_datafusion_err, config_err};
use datafusion::error::{DataFusionError, Result};
use datafusion_distributed::{DistributedExt, ExecuteTaskRequest, ProducerHead, TaskKey, Worker, WorkerQueryContext};
use datafusion_sharpcq::{BUILD, SharpCqClusterExt};
use futures::future;
use tokio::runtime::Handle;
use tokio::time;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::links::Links;
use super::network::{PING_INTERVAL, PING_TIMEOUT, start_network};
use super::storage::Storage;
use super::token::{self, Token};
use super::{settings, tls};
use crate::args::WorkerArgs;
use crate::resources;

/// How often the tasks of ended queries are released.
const SWEEP: Duration = Duration::from_millis(500);
/// The bytes of a message beyond those of its plan.
const ENVELOPE: usize = 4096;
/// The call by which one worker gets the rows of another.
const ROWS: &str = "/worker.WorkerService/ExecuteTask";
/// That by which the shell calls the roll.
const INFO: &str = "/worker.WorkerService/GetWorkerInfo";

pub async fn run(args: WorkerArgs) -> Result<ExitCode> {
    let (listen, token) = (&args.listen, Token::from_env()?);
    let unusable = |error: io::Error| config_datafusion_err!("--listen {listen}: {error}");
    let address = resolve(listen).map_err(unusable)?;
    if token.is_none() && !address.ip().to_canonical().is_loopback() {
        return config_err!(
            "a worker runs any plan that it is sent, so it listens on {address} only if {} holds a secret",
            token::VARIABLE
        );
    }

    let network = start_network()?;
    let files = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
    let acceptor = files.map(|(certificate, key)| tls::acceptor(certificate, key)).transpose()?;
    let connector = files.map(|_| tls::connector(args.tls_ca.as_deref())).transpose()?;
    let for_rows = token.as_ref().map(Token::for_rows);
    let links = Links::new(for_rows.clone(), connector, network.clone());
    let worker = Worker::from_session_builder(move |WorkerQueryContext { mut builder, headers }| {
        let applied = settings::read(&headers, builder.config().get_or_insert_default().options_mut());
        let builder = builder.with_sharpcq_worker().with_distributed_channel_resolver(links.clone());
        future::ready(applied.map(|()| builder.build()))
    });
    let runtime = resources::runtime(&args.resources).with_object_store_registry(Arc::new(Storage::new(args.allow)));
    let worker = worker.with_runtime_env(runtime.build_arc()?).with_version(BUILD);
    tokio::spawn(release_ended_tasks(worker.clone()));
    let service = worker.into_worker_server().max_decoding_message_size(args.max_plan_size.saturating_add(ENVELOPE));
    let gate = Gate { service, tokens: token.zip(for_rows), compute: Handle::current() };

    let incoming = {
        let _on_network_threads = network.enter();
        TcpIncoming::bind(address).map_err(unusable)?.with_nodelay(Some(true))
    };
    exit_on_panic();
    #[cfg(unix)]
    exit_on_signals(&network)?;
    eprintln!("Listening on {}://{}", if acceptor.is_some() { "https" } else { "http" }, incoming.local_addr()?);
    let server =
        Server::builder().http2_keepalive_interval(Some(PING_INTERVAL)).http2_keepalive_timeout(Some(PING_TIMEOUT));
    let served = match acceptor {
        Some(acceptor) => network.spawn(server.serve_with_incoming(gate, tls::accepted(incoming, acceptor))),
        None => network.spawn(server.serve_with_incoming(gate, incoming)),
    };
    let served = served.await.map_err(io::Error::from)?;
    served.map(|()| ExitCode::SUCCESS).map_err(|error| DataFusionError::External(error.into()))
}

fn resolve(address: &str) -> io::Result<SocketAddr> {
    address.to_socket_addrs()?.next().ok_or_else(|| io::Error::other("the name has no address"))
}

/// A worker keeps its tasks in a cache that drops the ended ones only while it is being used. Until then a broadcast
/// holds its rows, and goes on reading if it was cancelled. Asking for a task that does not exist counts as use.
async fn release_ended_tasks(worker: Worker) {
    let task_key = TaskKey { query_id: Default::default(), stage_id: 0, task_number: 0 };
    loop {
        let producer_head = ProducerHead::None;
        let request =
            ExecuteTaskRequest { task_key, target_partition_start: 0, target_partition_end: 0, producer_head };
        tokio::join!(time::timeout(SWEEP, worker.execute_task(request)), time::sleep(SWEEP)).0.ok();
    }
}

/// To its reader, the stream of a task that panics or is shut down looks complete, and the count would be too small.
/// So a worker never winds down: it exits, which breaks its connections.
fn exit_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(101);
    }));
}

/// The first process of a container ignores the signals that it has no handler for.
#[cfg(unix)]
fn exit_on_signals(network: &Handle) -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let _on_network_threads = network.enter();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let mut signals = signal(kind)?;
        network.spawn(async move { signals.recv().await.map(|()| process::exit(0)) });
    }
    Ok(())
}

/// Turns away requests without the token, and moves the others off the threads of the network.
#[derive(Clone)]
struct Gate<S> {
    service: S,
    /// The token, and what stands for it in a call for rows.
    tokens: Option<(Token, Token)>,
    compute: Handle,
}

impl<S> Service<Request<Body>> for Gate<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send + 'static>,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let is_let_in = |(token, for_rows): &(Token, Token)| {
            token.is_in(request.headers()) || (request.uri().path() == ROWS && for_rows.is_in(request.headers()))
        };
        if !self.tokens.as_ref().is_none_or(is_let_in) {
            return Box::pin(future::ok(Status::unauthenticated("the token is missing or wrong").into_http()));
        }
        // A worker whose other threads are all busy is still there.
        if request.uri().path() == INFO {
            return Box::pin(self.service.call(request));
        }
        let _on_compute_threads = self.compute.enter();
        let task = SpawnedTask::spawn(self.service.call(request));
        Box::pin(async { task.await.unwrap_or_else(|error| Ok(Status::internal(error.to_string()).into_http())) })
    }
}
