//! The DataFusion session: `datafusion-cli`'s set-up, the extension, and local files as tables.

use std::env;
use std::path::Path;
use std::sync::Arc;

use datafusion::common::config_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{ExplainFormat, ScalarUDF};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::functions::{ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_sharpcq::SharpCqBuilderExt;

use crate::args::{ClusterArgs, SessionArgs};
use crate::cluster::coordinate;
use crate::files::{FileSchema, Note};
use crate::resources::runtime;
use crate::stage::Observer;
use crate::stores::Stores;

pub struct Session {
    pub ctx: SessionContext,
    pub object_stores: Arc<InstrumentedObjectStoreRegistry>,
    pub files: Arc<FileSchema>,
}

impl Session {
    /// `listener` gets the notes on files and workers.
    pub async fn new(args: &SessionArgs, cluster: &ClusterArgs, listener: fn(Note)) -> Result<Self> {
        let builder = SessionStateBuilder::new().with_config(config(args)?).with_default_features();
        // This reads files that are named from the first directory.
        let builder = match cluster.workers.is_empty() {
            true => builder.with_sharpcq(),
            false => coordinate(builder, cluster, listener)?,
        };
        if let Some(directory) = &args.data_path {
            env::set_current_dir(directory)
                .map_err(|error| config_datafusion_err!("{}: {error}", directory.display()))?;
        }
        let object_stores = Arc::new(InstrumentedObjectStoreRegistry::new());
        let stores = Arc::new(Stores::new(object_stores.clone()));
        let runtime = runtime(&args.resources).with_object_store_registry(stores).build_arc()?;
        let state = builder.with_runtime_env(runtime.clone()).with_physical_optimizer_rule(Arc::new(Observer)).build();

        let ctx = SessionContext::new_with_state(state).enable_url_table();
        ctx.refresh_catalogs().await?;
        let catalogs = DynamicObjectStoreCatalog::new(ctx.state().catalog_list().clone(), ctx.state_weak_ref());
        ctx.register_catalog_list(Arc::new(catalogs));

        let caches = &runtime.cache_manager;
        ctx.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
        ctx.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(caches.clone())));
        ctx.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(caches.clone())));
        ctx.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches.clone())));

        let files = FileSchema::install(&ctx, args.read.clone(), listener)?;
        let session = Self { ctx, object_stores, files };
        for directory in &args.data {
            session.files.add_directory(directory)?;
        }
        for (name, location) in &args.table {
            session.files.add_table(&session.ctx, name, location).await?;
        }
        Ok(session)
    }

    /// Makes tables of those `arguments` that are files or folders, and gives the others, which are statements.
    pub async fn take_files<'a>(&self, arguments: &'a [String]) -> Result<Vec<&'a String>> {
        let (files, statements): (Vec<_>, Vec<_>) = arguments.iter().partition(|own| Path::new(own).exists());
        for location in files {
            self.files.add_file(&self.ctx, location).await?;
        }
        Ok(statements)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // Cancelled tasks may keep the catalog alive until the process ends.
        self.files.delete_copies();
    }
}

/// A copy of the session that also has `functions`. It shares the tables, but not later settings.
pub fn with_functions(ctx: &SessionContext, functions: &[ScalarUDF]) -> SessionContext {
    let copy = SessionContext::new_with_state(ctx.state());
    functions.iter().for_each(|function| copy.register_udf(function.clone()));
    copy
}

fn config(args: &SessionArgs) -> Result<SessionConfig> {
    let mut config = SessionConfig::from_env()?.with_information_schema(true);
    if env::var_os("DATAFUSION_EXPLAIN_FORMAT").is_none() {
        config.options_mut().explain.format = ExplainFormat::Tree;
    }
    if env::var_os("DATAFUSION_FORMAT_NULL").is_none() {
        config.options_mut().format.null = "NULL".to_owned();
    }
    Ok(match args.batch_size {
        Some(rows) => config.with_batch_size(rows.get()),
        None => config,
    })
}
