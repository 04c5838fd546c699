//! Keeps a filter on its own column where another has the same name.
//!
//! Physical plans have no qualifiers, so `x.id` and `y.id` are both `id`. DataFusion moves a filter down such a plan by
//! the names of its columns, and may then test the wrong one. While it does, filters on those names meet a barrier.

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
use itertools::Itertools;

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

#[derive(Debug)]
pub struct NamesakeGuard(Rule);

impl NamesakeGuard {
    /// Guards `rule` if it moves filters.
    pub fn wrap(rule: &mut Rule) {
        if rule.name().starts_with("FilterPushdown") {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }
}

impl PhysicalOptimizerRule for NamesakeGuard {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, config: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let guarded = plan.transform_up(|plan| Ok(Barrier::above(plan)))?;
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

impl Barrier {
    fn above(plan: Arc<dyn ExecutionPlan>) -> Transformed<Arc<dyn ExecutionPlan>> {
        // An operator may take in a filter, and apply it to its own input.
        let schemas = plan.children().into_iter().chain([&plan]).map(|plan| plan.schema()).collect_vec();
        let names = schemas.iter().map(|schema| schema.fields().iter().map(|field| field.name()));
        let shared: HashSet<&String> = names.flat_map(Itertools::duplicates).collect();
        if shared.is_empty() {
            return Transformed::no(plan);
        }
        let open = plan.schema().fields().iter().positions(|field| !shared.contains(field.name())).collect();
        Transformed::yes(Arc::new(Self { input: plan, open }))
    }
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
