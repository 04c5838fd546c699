//! Calls to workers, from the shell or from another worker.
//!
//! Each query has connections of its own, so none inherits a broken one. Every error names the worker that it came
//! from, and the loss of any worker ends the query at once, even if the rows of that worker are not needed yet.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{config_err, exec_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest, GetWorkerInfoResponse,
    SetPlanRequest, TaskKey, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, Request};
use tonic::transport::Channel;
use tower::ServiceExt;
use url::Url;

use super::faults::{blame, lost, name};
use super::network::{CONNECT_TIMEOUT, PING_INTERVAL, PING_TIMEOUT};
use super::settings;
use super::tls::Connector;
use super::token::Token;

/// Far above the window of one stream, so that streams that are not being read cannot hold up the others.
const CONNECTION_WINDOW: u32 = 1 << 30;

#[derive(Clone)]
pub struct Links {
    token: Option<Token>,
    /// If there is one, nothing is sent in the clear.
    tls: Option<Connector>,
    network: Handle,
    /// A query is known for as long as one of its streams is open.
    queries: Arc<Mutex<HashMap<u128, Weak<Query>>>>,
}

#[derive(Default)]
struct Query {
    channels: Mutex<HashMap<Url, Channel>>,
    failure: watch::Sender<Option<Arc<DataFusionError>>>,
}

impl Links {
    pub fn new(token: Option<Token>, tls: Option<Connector>, network: Handle) -> Self {
        Self { token, tls, network, queries: Arc::default() }
    }

    /// Asks a worker which build it runs.
    pub async fn build_of(&self, url: &Url) -> Result<String> {
        let (channel, token) = (self.channel(url)?, self.token.clone());
        let authorised = channel.map_request(move |mut request: Request<Body>| {
            token.iter().for_each(|token| token.add_to(request.headers_mut()));
            request
        });
        let mut client = create_worker_client(BoxCloneSyncChannel::new(authorised));
        match timeout(PING_INTERVAL + PING_TIMEOUT, client.get_worker_info(GetWorkerInfoRequest {})).await {
            Ok(reply) => reply.map(|info| info.version).map_err(|error| blame(url, error)),
            Err(_) => Err(lost(url, "it does not answer")),
        }
    }

    /// It connects when it is first used.
    fn channel(&self, url: &Url) -> Result<Channel> {
        if (url.scheme() == "https") != self.tls.is_some() {
            return config_err!("{} cannot be called: either all workers use TLS, or none", name(url));
        }
        let endpoint = Channel::from_shared(url.to_string())
            .map_err(|error| exec_datafusion_err!("{}: {error}", name(url)))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let _on_network_threads = self.network.enter();
        Ok(self.tls.clone().map_or_else(|| endpoint.connect_lazy(), |tls| endpoint.connect_with_connector_lazy(tls)))
    }

    fn query(&self, task: &TaskKey) -> Arc<Query> {
        let mut queries = self.queries.lock().unwrap_or_else(PoisonError::into_inner);
        queries.retain(|_, query| query.strong_count() > 0);
        let known = queries.entry(task.query_id.as_u128()).or_default();
        let query = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&query);
        query
    }
}

#[async_trait]
impl ChannelResolver for Links {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        Ok(Box::new(Link { links: self.clone(), url: url.clone() }))
    }
}

impl Query {
    fn fail(&self, error: DataFusionError) -> DataFusionError {
        let error = Arc::new(error);
        self.failure.send_modify(|failure| _ = failure.get_or_insert_with(|| error.clone()));
        DataFusionError::Shared(error)
    }

    /// The batches, cut short by an error as soon as the query fails.
    fn watch(
        self: Arc<Self>,
        batches: BoxStream<'static, Result<RecordBatch>>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let state = (self.failure.subscribe(), batches, self);
        let watched = stream::try_unfold(state, |(mut failure, mut batches, query)| async move {
            let batch = tokio::select! {
                biased;
                Ok(Some(error)) = async { failure.wait_for(Option::is_some).await.map(|error| error.clone()) } => {
                    return Err(DataFusionError::Shared(error));
                }
                batch = batches.try_next() => batch?,
            };
            Ok(batch.map(|batch| (batch, (failure, batches, query))))
        });
        watched.fuse().boxed()
    }
}

struct Link {
    links: Links,
    url: Url,
}

impl Link {
    fn client(&self, query: &Query, headers: &mut HeaderMap) -> Result<Box<dyn WorkerChannel>> {
        if let Some(token) = &self.links.token {
            token.add_to(headers);
        }
        let mut channels = query.channels.lock().unwrap_or_else(PoisonError::into_inner);
        let channel = match channels.entry(self.url.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(self.links.channel(&self.url)?),
        };
        Ok(create_worker_client(BoxCloneSyncChannel::new(channel.clone())))
    }
}

#[async_trait]
impl WorkerChannel for Link {
    async fn coordinator_channel(
        &mut self,
        mut headers: HeaderMap,
        request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        settings::write(context.session_config().options(), &mut headers)?;
        let (query, url) = (self.links.query(&request.task_key), self.url.clone());
        let mut client = self.client(&query, &mut headers)?;
        let fail = move |error| query.fail(blame(&url, error));
        let replies = client.coordinator_channel(headers, request, messages, metrics, context).await;
        Ok(replies.map_err(&fail)?.map_err(fail).boxed())
    }

    async fn execute_task(
        &mut self,
        mut headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let query = self.links.query(&request.task_key);
        let mut client = self.client(&query, &mut headers)?;
        let partitions = client.execute_task(headers, request, metrics, context).await?;
        let watched = partitions.into_iter().map(|batches| {
            let url = self.url.clone();
            query.clone().watch(batches.map_err(move |error| blame(&url, error)).boxed())
        });
        Ok(watched.collect())
    }

    async fn get_worker_info(&mut self, _: GetWorkerInfoRequest) -> Result<GetWorkerInfoResponse> {
        self.links.build_of(&self.url).await.map(|version| GetWorkerInfoResponse { version })
    }
}
