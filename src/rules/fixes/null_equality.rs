//! Keeps `=` and `IS NOT DISTINCT FROM` apart.
//!
//! ```sql
//! FROM r x JOIN r y ON x.b = y.b JOIN r z ON z.a IS NOT DISTINCT FROM y.a
//! ```
//!
//! A join in DataFusion has one flag for whether NULL equals NULL in all its keys. `eliminate_cross_join` gives every
//! join of a tree the flag of the topmost, and `extract_equijoin_predicate` adds an `=` to the keys of a join whatever
//! its flag. Both then change the answer, so they are kept away from joins in which NULL equals NULL.
//!
//! `eliminate_cross_join` also loses a key such as `x.a = y.a + z.a` if it reorders those tables, and is kept from that.
//!
//! Sound because a plan is right without either rule: a condition that is no key is still tested.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::identity::has_operator;
use crate::rules::conditional::Rule;
use crate::rules::plans::as_inner;

#[derive(Debug)]
pub struct NullEqualityGuard(Rule);

impl NullEqualityGuard {
    /// Guards `rule` if it is one of the two.
    pub fn wrap(rule: &mut Rule) {
        if matches!(rule.name(), "eliminate_cross_join" | "extract_equijoin_predicate") {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }

    /// Applies a rule that walks the plan by itself to the largest subtrees that have no such inner join.
    #[recursive::recursive]
    fn rewrite_around(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_guarded =
            |plan: &LogicalPlan| as_inner(plan).is_some_and(|join| is_null_equal(plan) || has_wide_key(join));
        if !has_operator(&plan, is_guarded) {
            return self.0.rewrite(plan, config);
        }
        plan.map_uncorrelated_subqueries(|subquery| self.rewrite_around(subquery, config))?
            .transform_sibling(|plan| plan.map_children(|input| self.rewrite_around(input, config)))
    }
}

fn is_null_equal(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull)
}

/// Whether a key reads both sides of an inner join below.
fn has_wide_key(join: &Join) -> bool {
    let is_wide = |key: &Expr, mut side: &LogicalPlan| {
        while let Some(below) = as_inner(side).filter(|_| key.try_as_col().is_none()) {
            let columns = key.column_refs();
            let holder =
                [&below.left, &below.right].into_iter().find(|own| columns.iter().all(|c| own.schema().has_column(c)));
            let Some(holder) = holder else { return true };
            side = holder;
        }
        false
    };
    join.on.iter().any(|(left, right)| is_wide(left, &join.left) || is_wide(right, &join.right))
}

impl OptimizerRule for NullEqualityGuard {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        match self.apply_order() {
            None => self.rewrite_around(plan, config),
            Some(_) if is_null_equal(&plan) => Ok(Transformed::no(plan)),
            Some(_) => self.0.rewrite(plan, config),
        }
    }
}
