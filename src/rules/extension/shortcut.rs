//! Skips some of DataFusion's rules where they would change nothing. They take time quadratic or worse in the tables of
//! a join even then, and planning is most of the time of a count over small tables.
//!
//! Sound because each test below is true wherever its rule has something to do that the plan needs.

use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::identity::has_expr;
use crate::rules::conditional::{Conditional, Rule};
use crate::rules::plans::as_inner;

/// Wraps `rule` if it is one of those.
pub fn wrap(rule: &mut Rule) {
    Conditional::wrap(rule, "eliminate_cross_join", may_reorder);
    Conditional::wrap(rule, "common_sub_expression_eliminate", may_repeat);
    Conditional::wrap(rule, "extract_leaf_expressions", |plan| {
        has_expr(plan, |own| matches!(own, Expr::ScalarFunction(_)))
    });
    Conditional::wrap(rule, "rewrite_set_comparison", |plan| {
        has_expr(plan, |own| matches!(own, Expr::SetComparison(_)))
    });
    // Bare columns are as simple as can be.
    Conditional::wrap(rule, "simplify_expressions", |plan| has_expr(plan, |own| own.try_as_col().is_none()));
}

/// It takes two computed values for one to repeat another. Windows are compared with their neighbours.
fn may_repeat(plan: &LogicalPlan) -> bool {
    let mut computed = 0;
    let is_second = |own: &Expr| {
        computed += usize::from(!matches!(own, Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_)));
        computed > 1
    };
    matches!(plan, LogicalPlan::Window(_)) || has_expr(plan, is_second)
}

/// Left-deep chains of inner joins on keys alone would be rebuilt as they are.
fn may_reorder(plan: &LogicalPlan) -> bool {
    match (plan, as_inner(plan)) {
        (_, Some(join)) => join.on.is_empty() || join.filter.is_some() || as_inner(&join.right).is_some(),
        (LogicalPlan::Filter(filter), _) => as_inner(&filter.input).is_some(),
        _ => false,
    }
}
