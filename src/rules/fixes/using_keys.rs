//! Marks a `USING` join as an `ON` join once it has a key that is no column.
//!
//! ```sql
//! FROM r JOIN s USING (a) WHERE r.b = s.b + 1
//! ```
//!
//! DataFusion adds the equality to the keys of the join, and then fails in any rule that builds a plan above it.
//!
//! Sound because the mark only tells how to resolve bare names, and none is left when a plan is optimised.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinConstraint, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub struct UsingKeys;

impl OptimizerRule for UsingKeys {
    fn name(&self) -> &str {
        "sharpcq_using_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_computed = |(left, right): &(Expr, Expr)| left.try_as_col().and(right.try_as_col()).is_none();
        Ok(match plan {
            LogicalPlan::Join(join)
                if join.join_constraint == JoinConstraint::Using && join.on.iter().any(is_computed) =>
            {
                Transformed::yes(LogicalPlan::Join(Join { join_constraint: JoinConstraint::On, ..join }))
            }
            other => Transformed::no(other),
        })
    }
}
