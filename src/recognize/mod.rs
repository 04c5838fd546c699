//! From an aggregate in an optimised logical plan to counting queries.
//!
//! ```sql
//! SELECT u.country, COUNT(DISTINCT p.id), SUM(b.points)
//! FROM users u JOIN posts p ON p.owner = u.id LEFT JOIN badges b ON b.owner = u.id
//! GROUP BY u.country
//! ```
//!
//! `joins` flattens the input into leaves and conditions. `aggregates` turns each aggregate function into a request,
//! and `task` each request into a conjunctive query. The queries' rows share one schema, and `finish` describes the
//! small stock aggregation that merges them into the result.

mod aggregates;
mod declined;
mod expr;
mod failure;
mod finish;
mod implied;
mod joins;
mod leaf;
mod outer;
mod requests;
mod sources;
mod stacked;
mod task;
mod views;

pub use aggregates::{Gain, Recognized};
use datafusion::logical_expr::{Aggregate, LogicalPlan};
pub use declined::Declined;
pub use expr::with_one_zero;
pub use failure::may_fail;
pub use finish::Producer;
pub use joins::Floats;
pub use views::ViewPlan;

/// Follows a walk down a plan, and knows whether a LIMIT ends the current node's output early.
#[derive(Default)]
pub struct Limited(bool);

impl Limited {
    pub fn enter(&mut self, plan: &LogicalPlan) -> bool {
        let below = match plan {
            LogicalPlan::Limit(limit) => limit.fetch.is_some(),
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => self.0,
            _ => false,
        };
        std::mem::replace(&mut self.0, below)
    }
}

pub fn recognize(
    aggregate: &Aggregate,
    views: &[ViewPlan],
    is_limited: bool,
    floats: Floats,
) -> Result<Recognized, Declined> {
    let _span = tracing::debug_span!("recognize").entered();
    let single = stacked::as_one_aggregate(aggregate);
    let aggregate = single.as_ref().unwrap_or(aggregate);
    aggregates::recognize(aggregate, views, is_limited, floats)
}
