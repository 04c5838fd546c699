//! Runs one of DataFusion's physical rules with barriers above the operators that it would get wrong.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter_pushdown::{ChildFilterDescription, FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// For an operator that needs a barrier, the columns on which filters may still pass. No projection does.
type SafeColumns = fn(&Arc<dyn ExecutionPlan>) -> Option<HashSet<usize>>;

#[derive(Debug)]
pub struct Guarded(Rule, SafeColumns);

impl Guarded {
    /// Guards `rule` if its name starts with `name`.
    pub fn wrap(rule: &mut Rule, name: &str, safe_columns: SafeColumns) {
        if rule.name().starts_with(name) {
            *rule = Arc::new(Self(Arc::clone(rule), safe_columns));
        }
    }
}

impl PhysicalOptimizerRule for Guarded {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, config: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let guarded = plan.transform_up(|input| match self.1(&input) {
            Some(open) => Ok(Transformed::yes(Arc::new(Barrier { input, open }) as _)),
            None => Ok(Transformed::no(input)),
        })?;
        let plan = self.0.optimize(guarded.data, config)?;
        let remove = |plan: Arc<dyn ExecutionPlan>| match plan.downcast_ref::<Barrier>() {
            Some(barrier) => Ok(Transformed::yes(Arc::clone(&barrier.input))),
            None => Ok(Transformed::no(plan)),
        };
        if guarded.transformed { plan.transform_up(remove).data() } else { Ok(plan) }
    }
}

#[derive(Debug)]
struct Barrier {
    input: Arc<dyn ExecutionPlan>,
    /// The columns on which filters may pass.
    open: HashSet<usize>,
}

impl DisplayAs for Barrier {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Barrier {
    fn name(&self) -> &str {
        "SharpBarrier"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { input: inputs.swap_remove(0), open: self.open.clone() }))
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let passing =
            ChildFilterDescription::from_child_with_allowed_indices(&filters, self.open.clone(), &self.input)?;
        Ok(FilterDescription::new().with_child(passing))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        internal_err!("a barrier outlived the rule that it was for")
    }
}
