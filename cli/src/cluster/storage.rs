//! The files and object stores of a worker. Every scan goes through here: it can read what is allowed, and write nothing.
//!
//! A plan names only a bucket and its objects. Endpoint and credentials are those of the worker's own environment.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::config_err;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    self, CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RetryConfig,
};
use datafusion_cli::object_storage::{
    AwsOptions, GcpOptions, get_cos_object_store_builder, get_gcs_object_store_builder, get_oss_object_store_builder,
    get_s3_object_store_builder,
};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::sync::OnceCell;
use url::Url;

use super::allowed::Allowed;
use super::faults::NO_ACCESS;
use crate::files;

/// A store that does not answer is given up soon, since the shell may be able to read it.
const RETRIES: (usize, Duration) = (5, Duration::from_secs(20));

/// Whether a URL is that of a file which workers see too.
pub fn is_shared_file(url: &str) -> bool {
    url.starts_with("file:") && !files::is_copy(url)
}

/// Whether it is in a bucket that they can open. One with a user or a password would take those into a plan.
pub fn is_store(url: &Url) -> bool {
    matches!(url.scheme(), "s3" | "oss" | "cos" | "gs" | "gcs") && url.has_host() && !url.authority().contains('@')
}

#[derive(Debug)]
pub struct Storage {
    /// If there is none, all is allowed.
    allowed: Arc<[Allowed]>,
    stores: Mutex<HashMap<Url, Arc<Reader>>>,
}

impl Storage {
    pub fn new(allowed: Vec<Allowed>) -> Self {
        Self { allowed: allowed.into(), stores: Mutex::default() }
    }
}

impl ObjectStoreRegistry for Storage {
    fn register_store(&self, _: &Url, _: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        None
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if url.scheme() != "file" && !is_store(url) {
            return config_err!("workers read no {}:// URLs like this one", url.scheme());
        }
        let new = || Arc::new(Reader { url: url.clone(), allowed: Arc::clone(&self.allowed), store: OnceCell::new() });
        Ok(self.stores.lock().unwrap_or_else(PoisonError::into_inner).entry(url.clone()).or_insert_with(new).clone())
    }
}

struct Reader {
    url: Url,
    allowed: Arc<[Allowed]>,
    /// Opened when an object that is allowed is first read.
    store: OnceCell<Box<dyn ObjectStore>>,
}

fn error(message: String) -> object_store::Error {
    object_store::Error::Generic { store: "worker", source: message.into() }
}

fn refusal<T>() -> object_store::Result<T> {
    Err(error("a worker only reads the files that a plan names".into()))
}

impl Reader {
    fn is_local(&self) -> bool {
        self.url.scheme() == "file"
    }

    /// The store, and what to read in it for `location`.
    async fn admit(&self, location: &Path) -> object_store::Result<(&dyn ObjectStore, Path)> {
        let admitted = match () {
            () if self.allowed.is_empty() => Some(location.clone()),
            () if self.is_local() => self.resolved(location),
            () => self.allowed.iter().any(|own| own.has_object(&self.url, location)).then(|| location.clone()),
        };
        let location =
            admitted.ok_or_else(|| error(format!("{}{location} is not among what --allow names", self.url)))?;
        let store = self.store.get_or_try_init(|| self.open()).await.map_err(|why| self.without_secrets(&why))?;
        Ok((store.as_ref(), location))
    }

    /// The file that links lead to, if it is allowed. Whether any other exists is not told.
    fn resolved(&self, location: &Path) -> Option<Path> {
        let file = LocalFileSystem::new().path_to_filesystem(location).ok()?.canonicalize().ok()?;
        self.allowed.iter().any(|own| own.has_file(&file)).then(|| Path::from_absolute_path(file).ok())?
    }

    async fn open(&self) -> Result<Box<dyn ObjectStore>> {
        let (url, aws) = (&self.url, &AwsOptions::default());
        let retry = RetryConfig { max_retries: RETRIES.0, retry_timeout: RETRIES.1, ..Default::default() };
        let builder = match url.scheme() {
            "file" => return Ok(Box::new(LocalFileSystem::new())),
            "s3" => get_s3_object_store_builder(url, aws, false).await?,
            "oss" => get_oss_object_store_builder(url, aws)?,
            "cos" => get_cos_object_store_builder(url, aws)?,
            _ => {
                return Ok(Box::new(
                    get_gcs_object_store_builder(url, &GcpOptions::default())?.with_retry(retry).build()?,
                ));
            }
        };
        Ok(Box::new(builder.with_retry(retry).build()?))
    }

    /// The reply of a store may quote the request, with its key and its session token. Only its code is kept.
    fn without_secrets(&self, why: &dyn fmt::Display) -> object_store::Error {
        let text = why.to_string();
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map_or("", |own| own.0);
        error(format!("{NO_ACCESS} {}: {}{code}", self.url, text.split('<').next().unwrap_or_default()))
    }

    fn explain(&self, why: object_store::Error) -> object_store::Error {
        if self.is_local() { why } else { self.without_secrets(&why) }
    }
}

#[async_trait]
impl ObjectStore for Reader {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        let (store, location) = self.admit(location).await?;
        store.get_opts(&location, options).await.map_err(|why| self.explain(why))
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> object_store::Result<Vec<Bytes>> {
        let (store, location) = self.admit(location).await?;
        store.get_ranges(&location, ranges).await.map_err(|why| self.explain(why))
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> object_store::Result<PutResult> {
        refusal()
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        refusal()
    }

    fn delete_stream(
        &self,
        _: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        stream::iter([refusal()]).boxed()
    }

    fn list(&self, _: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        stream::iter([refusal()]).boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> object_store::Result<ListResult> {
        refusal()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> object_store::Result<()> {
        refusal()
    }
}

impl fmt::Display for Reader {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.url, f)
    }
}

/// The store's own would show its credentials.
impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.url, f)
    }
}
