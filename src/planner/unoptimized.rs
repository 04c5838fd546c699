//! A session without physical optimiser rules, for planning a part of a plan that will be optimised as a whole.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProviderList, Session};
use datafusion::common::{DFSchema, Result};
use datafusion::config::TableOptions;
use datafusion::execution::TaskContext;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::registry::ExtensionTypeRegistryRef;
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;

pub struct Unoptimized<'a>(pub &'a dyn Session);

macro_rules! forward {
    ($($method:ident($($arg:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $method(&self, $($arg: $type),*) -> $result {
            self.0.$method($($arg),*)
        })*
    };
}

/// `physical_optimizers` keeps its default, which is none.
#[async_trait]
impl Session for Unoptimized<'_> {
    forward! {
        session_id() -> &str;
        config() -> &SessionConfig;
        catalog_list() -> Arc<dyn CatalogProviderList>;
        query_planner() -> Arc<dyn QueryPlanner + Send + Sync>;
        optimize(plan: &LogicalPlan) -> Result<LogicalPlan>;
        create_physical_expr(expr: Expr, schema: &DFSchema) -> Result<Arc<dyn PhysicalExpr>>;
        scalar_functions() -> &HashMap<String, Arc<ScalarUDF>>;
        higher_order_functions() -> &HashMap<String, Arc<HigherOrderUDF>>;
        aggregate_functions() -> &HashMap<String, Arc<AggregateUDF>>;
        window_functions() -> &HashMap<String, Arc<WindowUDF>>;
        extension_type_registry() -> &ExtensionTypeRegistryRef;
        runtime_env() -> &Arc<RuntimeEnv>;
        execution_props() -> &ExecutionProps;
        as_any() -> &dyn Any;
        table_options() -> &TableOptions;
        task_ctx() -> Arc<TaskContext>;
    }

    async fn create_physical_plan(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.create_physical_plan(plan).await
    }

    fn table_options_mut(&mut self) -> &mut TableOptions {
        unreachable!("planners are given the session by shared reference")
    }
}
