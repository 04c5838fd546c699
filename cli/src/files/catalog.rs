//! The default schema, in which a name may also stand for local files.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, fs, io};

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::{TableReference, config_datafusion_err, config_err, exec_err, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use itertools::Itertools;
use tokio::runtime::Handle;
use tokio::task::{block_in_place, spawn_blocking};

use super::examine::examine;
use super::extensions::{is_data, is_hidden, table_name};
use super::input_file::{Copies, InputFile};
use super::listing::{Listing, Member, is_pattern, key_and_value, root_of};
use super::options::{ReadOptions, split_location};
use super::problem::{self, Problem, each};
use super::readable::Readable;
use super::report::{Note, report};
use super::table::{Builder, with_plain_names};

pub struct FileSchema {
    /// The tables that statements create.
    created: Mutex<BTreeMap<String, Arc<dyn TableProvider>>>,
    /// The locations behind the names of `--table` and `--data`. A name that several files claim has them all.
    named: Mutex<BTreeMap<String, Vec<String>>>,
    /// What became of each location so far, so that a file is examined once unless it changes.
    examined: Mutex<HashMap<String, Examined>>,
    options: ReadOptions,
    copies: Arc<Copies>,
    listener: fn(Note),
    /// The session owns this schema, so the way back to it is weak.
    state: Box<dyn Fn() -> Option<SessionState> + Send + Sync>,
}

struct Examined {
    listing: Listing,
    table: problem::Result<Arc<dyn TableProvider>>,
}

impl FileSchema {
    /// Replaces the default schema of a new session.
    pub fn install(ctx: &SessionContext, options: ReadOptions, listener: fn(Note)) -> Result<Arc<Self>> {
        let state = ctx.state_weak_ref();
        let schema = Arc::new(Self {
            created: Mutex::default(),
            named: Mutex::default(),
            examined: Mutex::default(),
            options,
            copies: Arc::default(),
            listener,
            state: Box::new(move || state.upgrade().map(|state| state.read().clone())),
        });
        let defaults = ctx.copied_config().options().catalog.clone();
        if let Some(catalog) = ctx.catalog(&defaults.default_catalog) {
            catalog.register_schema(&defaults.default_schema, schema.clone())?;
        }
        Ok(schema)
    }

    /// Names each data file of a directory, and each folder of them. None is read before a statement uses it.
    pub fn add_directory(&self, directory: &Path) -> Result<()> {
        let unreadable = |error: io::Error| config_datafusion_err!("--data {}: {error}", directory.display());
        let paths = fs::read_dir(directory).and_then(|entries| entries.map_ok(|entry| entry.path()).try_collect());
        let paths: Vec<_> = paths.map_err(unreadable)?;
        let (folders, files): (Vec<_>, Vec<_>) =
            paths.into_iter().filter(|path| !is_hidden(path)).sorted().partition(|path| path.is_dir());
        let mut tables = files.into_iter().filter(|path| is_data(path)).collect_vec();
        let (parts, folders): (Vec<_>, Vec<_>) = folders.into_iter().partition(|own| key_and_value(own).is_some());
        let whole = parts.first().map(|_| directory.canonicalize()).transpose().map_err(unreadable)?;
        for folder in folders.into_iter().chain(whole) {
            let has_data = Listing::of(&folder)
                .is_ok_and(|own| own.is_some_and(|own| own.members.iter().any(|own| is_data(&own.path))));
            let name = table_name(&folder);
            if has_data
                && tables.iter().all(|other| table_name(other) != name)
                && !lock(&self.named).contains_key(&name)
            {
                tables.push(folder);
            }
        }
        if tables.is_empty() {
            let remedy = "name a file with another extension by --table NAME=PATH";
            return config_err!("--data {}: the directory has no data files; {remedy}", directory.display());
        }
        for path in tables {
            lock(&self.named).entry(table_name(&path)).or_default().extend(path.to_str().map(str::to_owned));
        }
        Ok(())
    }

    /// Makes a table of a location, under the name of its file or folder.
    pub async fn add_file(&self, ctx: &SessionContext, location: &str) -> Result<()> {
        let (path, _) = split_location(location);
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("sql")) {
            return config_err!("{location} is a script; run it with -f {location}");
        }
        if !path.exists() && !is_pattern(&path) && !location.contains("://") {
            return config_err!(
                "{location}: there is no such file; a statement goes after -c, and --help lists the commands"
            );
        }
        let folder = Some(root_of(&path).join(".")).filter(|_| is_pattern(&path) || path.is_dir());
        let name = table_name(&folder.map_or(Ok(path), fs::canonicalize)?);
        if self.table_exist(&name) {
            return config_err!("{location} would be a second table {name}; name it with --table NAME={location}");
        }
        self.add_table(ctx, &name, location).await
    }

    /// Names a location, and examines it at once. A URL is left to DataFusion.
    pub async fn add_table(&self, ctx: &SessionContext, name: &str, location: &str) -> Result<()> {
        let name = name.to_lowercase();
        if self.open(location).await?.is_some() {
            lock(&self.named).insert(name.clone(), vec![location.to_owned()]);
            lock(&self.created).remove(&name);
            return Ok(());
        }
        if !location.contains("://") {
            return config_err!("--table {name}={location}: there is no such file");
        }
        let table = ctx.table_provider(TableReference::bare(location)).await;
        let table = table.map_err(|error| error.context(format!("--table {name}={location}")))?;
        let table = with_plain_names(location, table).map_err(|problem| problem.in_file(Path::new(location)))?;
        self.replace_table(&name, table);
        Ok(())
    }

    /// A statement on another thread finds either the old table or the new one.
    pub fn replace_table(&self, name: &str, table: Arc<dyn TableProvider>) {
        // The old one is dropped outside the lock, since freeing a Python object can wait for the interpreter.
        let _old = lock(&self.created).insert(name.to_owned(), table);
        lock(&self.named).remove(name);
    }

    fn is_created(&self, name: &str) -> bool {
        lock(&self.created).contains_key(name)
    }

    /// The names of all tables, without a look at any.
    pub fn names(&self) -> Vec<String> {
        let created = lock(&self.created).keys().cloned().collect_vec();
        created.into_iter().chain(lock(&self.named).keys().cloned()).sorted().collect()
    }

    /// Whether a table can be had without reading a file.
    pub fn is_at_hand(&self, name: &str) -> bool {
        let location = lock(&self.named).get(name).map(|locations| locations[0].clone());
        self.is_created(name) || lock(&self.examined).contains_key(location.as_deref().unwrap_or(name))
    }

    pub fn delete_copies(&self) {
        self.copies.delete_all();
    }

    /// The table for a location, or `None` if that is nothing on this machine.
    async fn open(&self, location: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let (path, suffix) = split_location(location);
        let Some(listing) = Listing::of(&path).map_err(|problem| problem.in_file(&path))? else { return Ok(None) };
        let known = lock(&self.examined)
            .get(location)
            .filter(|known| known.listing == listing)
            .map(|known| known.table.clone());
        let table = match known {
            Some(table) => table,
            None => {
                let table = self.examine(&path, &listing, self.options.with_suffix(suffix)?).await;
                lock(&self.examined).insert(location.to_owned(), Examined { listing, table: table.clone() });
                table
            }
        };
        table.map(Some).map_err(|problem| problem.in_file(&path))
    }

    async fn examine(
        &self,
        path: &Path,
        listing: &Listing,
        options: ReadOptions,
    ) -> problem::Result<Arc<dyn TableProvider>> {
        let state = &(self.state)().ok_or_else(|| internal_datafusion_err!("the session has ended"))?;
        let wanted = Arc::new(());
        let work = {
            let (members, copies, wanted) = (listing.members.clone(), self.copies.clone(), Arc::downgrade(&wanted));
            let options = options.clone();
            move || -> problem::Result<Vec<(Member, Readable)>> {
                let open = |member: &Member| InputFile::open(&member.path, copies.clone(), wanted.clone());
                let inputs = each(&members, |member| &member.path, open)?;
                // Beside others, an empty file is a part without rows.
                let is_empty = |input: &InputFile| input.head().is_ok_and(|head| head.is_empty());
                let has_rows = !inputs.iter().all(is_empty);
                let all = members.into_iter().zip(inputs).filter(|(_, input)| !(has_rows && is_empty(input)));
                let (members, inputs): (Vec<_>, Vec<_>) = all.unzip();
                Ok(members.into_iter().zip(examine(&inputs, &options)?).collect())
            }
        };
        let mut files = spawn_blocking(work).await.map_err(Problem::new)??;
        let table = Builder { path, listing, options: &options, state }.build(&mut files).await?;
        report(path, listing, &files, &table.schema()).into_iter().for_each(self.listener);
        Ok(table)
    }
}

#[async_trait]
impl SchemaProvider for FileSchema {
    fn table_names(&self) -> Vec<String> {
        // A folder of unlike files is no table, and must not keep the others from being listed.
        let is_table = |name: &String| {
            let folder = lock(&self.named).get(name).map(|own| own[0].clone()).filter(|own| Path::new(own).is_dir());
            let open = |folder: String| block_in_place(|| Handle::current().block_on(self.open(&folder)));
            folder.map(open).transpose().inspect_err(|error| (self.listener)(Note::Remark(error.to_string()))).is_ok()
        };
        self.names().into_iter().filter(is_table).collect()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if let Some(table) = lock(&self.created).get(name) {
            return Ok(Some(Arc::clone(table)));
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
        if self.is_created(&name) {
            return exec_err!("The table {name} already exists");
        }
        self.replace_table(&name, table);
        Ok(None)
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let locations = lock(&self.named).remove(name);
        match locations {
            Some(locations) => Ok(lock(&self.examined).get(&locations[0]).and_then(|known| known.table.clone().ok())),
            None => Ok(lock(&self.created).remove(name)),
        }
    }

    fn table_exist(&self, name: &str) -> bool {
        self.is_created(name) || lock(&self.named).contains_key(name)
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
