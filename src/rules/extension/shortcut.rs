//! Skips some of DataFusion's rules where they would change nothing. They take time quadratic or worse in the tables of
//! a join even then, and planning is most of the time of a count over small tables.
//!
//! Sound because each test below is true wherever its rule has something to do that the plan needs.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::rules::conditional::{Conditional, Rule, stop_if};
use crate::rules::plans::as_inner;

/// Wraps `rule` if it is one of those.
pub fn wrap(rule: &mut Rule) {
    Conditional::wrap(rule, "eliminate_cross_join", may_reorder);
    Conditional::wrap(rule, "rewrite_set_comparison", has_set_comparison);
    Conditional::wrap(rule, "simplify_expressions", may_simplify);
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
