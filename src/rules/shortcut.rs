//! Skips some of DataFusion's rules where they would change nothing. They take time quadratic or worse in the tables of
//! a join even then, and planning is most of the time of a count over small tables.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::{Rule, as_inner};

#[derive(Debug)]
pub struct Shortcut {
    rule: Rule,
    /// Whether the rule may change this node.
    has_work: fn(&LogicalPlan) -> bool,
}

impl Shortcut {
    /// Wraps `rule` if it is one of those.
    pub fn wrap(rule: &mut Rule) {
        let has_work = match rule.name() {
            "eliminate_cross_join" => may_reorder,
            "rewrite_set_comparison" => has_set_comparison,
            "simplify_expressions" => may_simplify,
            _ => return,
        };
        *rule = Arc::new(Self { rule: Arc::clone(rule), has_work });
    }
}

impl OptimizerRule for Shortcut {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        // A rule with an order is called on each node, and one without on the root.
        let has_work = match self.apply_order() {
            Some(_) => (self.has_work)(&plan),
            None => plan.apply_with_subqueries(|plan| stop_if((self.has_work)(plan)))? == TreeNodeRecursion::Stop,
        };
        if has_work { self.rule.rewrite(plan, config) } else { Ok(Transformed::no(plan)) }
    }
}

fn stop_if(found: bool) -> Result<TreeNodeRecursion> {
    Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
}

fn has_set_comparison(plan: &LogicalPlan) -> bool {
    let search = |expr: &Expr| expr.apply(|expr| stop_if(matches!(expr, Expr::SetComparison(_))));
    !matches!(plan.apply_expressions(search), Ok(TreeNodeRecursion::Continue))
}

/// Bare columns are as simple as can be.
fn may_simplify(plan: &LogicalPlan) -> bool {
    !matches!(plan.apply_expressions(|expr| stop_if(expr.try_as_col().is_none())), Ok(TreeNodeRecursion::Continue))
}

/// Left-deep chains of inner joins on keys alone would be rebuilt as they are.
fn may_reorder(plan: &LogicalPlan) -> bool {
    match (plan, as_inner(plan)) {
        (_, Some(join)) => join.on.is_empty() || join.filter.is_some() || as_inner(&join.right).is_some(),
        (LogicalPlan::Filter(filter), _) => as_inner(&filter.input).is_some(),
        _ => false,
    }
}
