//! A session without physical optimiser rules, for planning a part of a plan that will be optimised as a whole.
//!
//! DataFusion checks in the end that a plan can run, and a part cannot until its joins have been given their partitioning.
//! So the one rule here seals it in an operator that shows no inputs.

use std::any::Any;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProviderList, Session};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, internal_err};
use datafusion::config::{ConfigOptions, TableOptions};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::registry::ExtensionTypeRegistryRef;
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::prelude::SessionConfig;

pub struct Unoptimized<'a>(&'a dyn Session, [Arc<dyn PhysicalOptimizerRule + Send + Sync>; 1]);

impl<'a> Unoptimized<'a> {
    pub fn new(session: &'a dyn Session) -> Self {
        Self(session, [Arc::new(Seal)])
    }
}

macro_rules! forward {
    ($($method:ident($($arg:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $method(&self, $($arg: $type),*) -> $result {
            self.0.$method($($arg),*)
        })*
    };
}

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

    fn physical_optimizers(&self) -> &[Arc<dyn PhysicalOptimizerRule + Send + Sync>] {
        &self.1
    }

    async fn create_physical_plan(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.create_physical_plan(plan).await
    }

    fn table_options_mut(&mut self) -> &mut TableOptions {
        unreachable!("planners are given the session by shared reference")
    }
}

pub fn unseal(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let open = |plan: Arc<dyn ExecutionPlan>| match plan.downcast_ref::<Sealed>() {
        Some(Sealed(part)) => Ok(Transformed::yes(Arc::clone(part))),
        None => Ok(Transformed::no(plan)),
    };
    plan.transform_up(open).data()
}

#[derive(Debug)]
struct Seal;

impl PhysicalOptimizerRule for Seal {
    fn name(&self) -> &str {
        "SharpSeal"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Sealed(plan)))
    }
}

#[derive(Debug)]
struct Sealed(Arc<dyn ExecutionPlan>);

impl DisplayAs for Sealed {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Sealed {
    fn name(&self) -> &str {
        "SharpSealed"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        internal_err!("a part of a plan was not unsealed")
    }
}
