//! Runs one of DataFusion's logical rules only where a test allows it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::identity::has_operator;

pub type Rule = Arc<dyn OptimizerRule + Send + Sync>;

#[derive(Debug)]
pub struct Conditional {
    rule: Rule,
    /// Whether the rule is wanted at this node.
    is_wanted: fn(&LogicalPlan) -> bool,
}

impl Conditional {
    /// Wraps `rule` if it has this name.
    pub fn wrap(rule: &mut Rule, name: &str, is_wanted: fn(&LogicalPlan) -> bool) {
        if rule.name() == name {
            *rule = Arc::new(Self { rule: Arc::clone(rule), is_wanted });
        }
    }
}

impl OptimizerRule for Conditional {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        // A rule with an order is called on each node, and one without on the root.
        let is_wanted = match self.apply_order() {
            Some(_) => (self.is_wanted)(&plan),
            None => has_operator(&plan, self.is_wanted),
        };
        if is_wanted { self.rule.rewrite(plan, config) } else { Ok(Transformed::no(plan)) }
    }
}
