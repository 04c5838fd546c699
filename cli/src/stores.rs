//! The object stores of a session. Only `datafusion-cli` knows how to set up those that `CREATE EXTERNAL TABLE` and `COPY` name.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::error::Result;
use datafusion::execution::object_store::{ObjectStoreRegistry, ObjectStoreUrl};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use datafusion::object_store::ObjectStore;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion_cli::cli_context::CliSessionContext;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::object_storage::instrumented::{InstrumentedObjectStoreMode, InstrumentedObjectStoreRegistry};
use datafusion_cli::print_options::PrintOptions;
use url::Url;

use crate::files::LocalFiles;
use crate::session::with_functions;

/// Keeps local files out of `datafusion-cli`'s profiling while that is off. Through it, a read of two columns would
/// also read those between them.
#[derive(Debug)]
pub struct Stores {
    local: Arc<LocalFiles>,
    profiled: Arc<InstrumentedObjectStoreRegistry>,
}

impl Stores {
    pub fn new(profiled: Arc<InstrumentedObjectStoreRegistry>) -> Self {
        let local = Arc::new(LocalFiles::default());
        profiled.register_store(ObjectStoreUrl::local_filesystem().as_ref(), local.clone());
        Self { local, profiled }
    }
}

impl ObjectStoreRegistry for Stores {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        if url.scheme() == "file" { None } else { self.profiled.register_store(url, store) }
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        match (url.scheme(), self.profiled.instrument_mode()) {
            ("file", InstrumentedObjectStoreMode::Disabled) => Ok(self.local.clone()),
            _ => self.profiled.get_store(url),
        }
    }
}

pub fn names_a_store(statement: &Statement) -> bool {
    matches!(statement, Statement::CreateExternalTable(_) | Statement::CopyTo(_))
}

/// The session as `datafusion-cli` sees it: the same, except that a plan has run by the time that it gets the result.
pub struct WithStores<'a> {
    pub ctx: &'a SessionContext,
    /// With its shared columns resolved. `datafusion-cli` plans it from the text as it was written.
    pub statement: Statement,
    /// Those that this statement alone can call.
    pub functions: &'a [ScalarUDF],
    /// Is given the result, and gives what is to be printed.
    pub to_print: &'a (dyn Fn(DataFrame) -> DataFrame + Sync),
}

impl WithStores<'_> {
    pub async fn run(&self, sql: &str, print: &PrintOptions) -> Result<()> {
        exec_from_commands(self, vec![sql.to_owned()], print).await
    }
}

#[async_trait]
impl CliSessionContext for WithStores<'_> {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.ctx.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        with_functions(self.ctx, self.functions).state()
    }

    fn register_object_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.ctx.register_object_store(url, store)
    }

    fn register_table_options_extension_from_scheme(&self, scheme: &str) {
        self.ctx.register_table_options_extension_from_scheme(scheme);
    }

    async fn execute_logical_plan(&self, plan: LogicalPlan) -> Result<DataFrame> {
        if !matches!(plan, LogicalPlan::Copy(_)) {
            return self.ctx.execute_logical_plan(plan).await.map(self.to_print);
        }
        let copy = self.session_state().statement_to_plan(self.statement.clone()).await?;
        self.ctx.read_batches(self.ctx.execute_logical_plan(copy).await?.collect().await?).map(self.to_print)
    }
}
