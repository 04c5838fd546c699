//! The default schema, in which a name may also stand for a local file.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;
use std::{fmt, fs};

use async_trait::async_trait;
use datafusion::catalog::{MemorySchemaProvider, SchemaProvider, TableProvider};
use datafusion::common::{TableReference, config_datafusion_err, config_err, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use itertools::Itertools;

use super::examine::{examine, table_name};
use super::input_file::{Copies, InputFile};
use super::options::{ReadOptions, split_location};
use super::problem::{self, Problem};
use super::table::with_plain_names;
use crate::progress;

pub struct FileSchema {
    /// The tables that statements create.
    created: MemorySchemaProvider,
    /// The locations behind the names of `--table` and `--data`. A name that several files claim has them all.
    named: Mutex<BTreeMap<String, Vec<String>>>,
    /// What became of each location so far, so that a file is examined once unless it changes.
    examined: Mutex<HashMap<String, Examined>>,
    options: ReadOptions,
    copies: Arc<Copies>,
    /// The session owns this schema, so the way back to it is weak.
    state: Box<dyn Fn() -> Option<SessionState> + Send + Sync>,
}

struct Examined {
    /// The length and the time of the last change; `None` for a pipe.
    version: Option<(u64, Option<SystemTime>)>,
    table: problem::Result<Arc<dyn TableProvider>>,
}

impl FileSchema {
    /// Replaces the default schema of a new session.
    pub fn install(ctx: &SessionContext, options: ReadOptions) -> Result<Arc<Self>> {
        let state = ctx.state_weak_ref();
        let schema = Arc::new(Self {
            created: MemorySchemaProvider::new(),
            named: Mutex::default(),
            examined: Mutex::default(),
            options,
            copies: Arc::default(),
            state: Box::new(move || state.upgrade().map(|state| state.read().clone())),
        });
        let defaults = ctx.copied_config().options().catalog.clone();
        if let Some(catalog) = ctx.catalog(&defaults.default_catalog) {
            catalog.register_schema(&defaults.default_schema, schema.clone())?;
        }
        Ok(schema)
    }

    /// Names each data file of a directory. None is read before a statement uses it.
    pub fn add_directory(&self, directory: &Path) -> Result<()> {
        let paths = fs::read_dir(directory).and_then(|entries| entries.map_ok(|entry| entry.path()).try_collect());
        let paths: Vec<_> = paths.map_err(|error| config_datafusion_err!("--data {}: {error}", directory.display()))?;
        let files = paths.iter().filter(|path| path.is_file()).sorted();
        let tables = files.filter_map(|path| Some((table_name(path)?, path.to_str()?.to_owned()))).collect_vec();
        if tables.is_empty() {
            return config_err!("--data {}: the directory has no data files", directory.display());
        }
        for (name, location) in tables {
            lock(&self.named).entry(name).or_default().push(location);
        }
        Ok(())
    }

    /// Names a location, and examines it at once. A directory, a pattern or a URL is left to DataFusion.
    pub async fn add_table(&self, ctx: &SessionContext, name: &str, location: &str) -> Result<()> {
        let name = name.to_lowercase();
        if self.open(location).await?.is_some() {
            self.created.deregister_table(&name)?;
            lock(&self.named).insert(name, vec![location.to_owned()]);
            return Ok(());
        }
        if !Path::new(location).exists() && !location.contains("://") && !location.contains(['*', '?', '[']) {
            return config_err!("--table {name}={location}: there is no such file");
        }
        let table = ctx.table_provider(TableReference::bare(location)).await;
        let table = table.map_err(|error| error.context(format!("--table {name}={location}")))?;
        self.deregister_table(&name)?;
        self.created.register_table(name, with_plain_names(location, table)?).map(drop)
    }

    pub fn delete_copies(&self) {
        self.copies.delete_all();
    }

    /// The table for a location, or `None` if that is not a local file.
    async fn open(&self, location: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let (path, suffix) = split_location(location);
        let Some(metadata) = fs::metadata(&path).ok().filter(|metadata| !metadata.is_dir()) else { return Ok(None) };
        let version = metadata.is_file().then(|| (metadata.len(), metadata.modified().ok()));
        let known = lock(&self.examined)
            .get(location)
            .filter(|known| known.version == version)
            .map(|known| known.table.clone());
        let table = match known {
            Some(table) => table,
            None => {
                let table = self.examine(&path, self.options.with_suffix(suffix)?).await;
                lock(&self.examined).insert(location.to_owned(), Examined { version, table: table.clone() });
                table
            }
        };
        table.map(Some).map_err(|problem| problem.in_file(&path))
    }

    async fn examine(&self, path: &Path, options: ReadOptions) -> problem::Result<Arc<dyn TableProvider>> {
        let state = (self.state)().ok_or_else(|| internal_datafusion_err!("the session has ended"))?;
        let wanted = Arc::new(());
        let work = {
            let (path, copies, wanted, state) =
                (path.to_owned(), self.copies.clone(), Arc::downgrade(&wanted), state.clone());
            move || examine(&InputFile::open(&path, copies, wanted)?, &options, &state)
        };
        let readable = tokio::task::spawn_blocking(work).await.map_err(Problem::new)??;
        for line in &readable.report {
            progress::note(format_args!("{}: {line}", path.display()));
        }
        Ok(readable.into_table(&path.to_string_lossy(), &state).await?)
    }
}

#[async_trait]
impl SchemaProvider for FileSchema {
    fn table_names(&self) -> Vec<String> {
        self.created.table_names().into_iter().chain(lock(&self.named).keys().cloned()).collect()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if let Some(table) = self.created.table(name).await? {
            return Ok(Some(table));
        }
        let locations = lock(&self.named).get(name).cloned();
        match locations.as_deref() {
            Some([location]) => self.open(location).await,
            Some(several) => config_err!("{name} could be {}; choose with --table {name}=PATH", several.join(" or ")),
            // A plain name is never a path: a file called `edges` must not get in the way of CREATE TABLE edges.
            None if name.contains(['.', '/', '\\']) => self.open(name).await,
            None => Ok(None),
        }
    }

    fn register_table(&self, name: String, table: Arc<dyn TableProvider>) -> Result<Option<Arc<dyn TableProvider>>> {
        lock(&self.named).remove(&name);
        self.created.register_table(name, table)
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        match lock(&self.named).remove(name) {
            Some(locations) => Ok(lock(&self.examined).get(&locations[0]).and_then(|known| known.table.clone().ok())),
            None => self.created.deregister_table(name),
        }
    }

    fn table_exist(&self, name: &str) -> bool {
        self.created.table_exist(name) || lock(&self.named).contains_key(name)
    }
}

impl fmt::Debug for FileSchema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileSchema").field("created", &self.created).field("named", &self.named).finish_non_exhaustive()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
