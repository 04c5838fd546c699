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
mod compared;
mod declined;
mod differences;
mod expr;
mod failure;
mod finish;
mod implied;
mod inequality;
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
pub use differences::may_risk_failures;
pub use expr::with_one_zero;
pub use failure::{may_fail, never_fails};
pub use finish::Producer;
pub use joins::{Failures, Floats};
pub use views::ViewPlan;

use self::joins::{Flattener, Unpaddable};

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

/// If `failures` may be risked, they are only where the join has inequalities, whose elimination repays it.
pub fn recognize(
    aggregate: &Aggregate,
    views: &[ViewPlan],
    is_limited: bool,
    floats: Floats,
    failures: Failures,
) -> Result<Recognized, Declined> {
    let _span = tracing::debug_span!("recognize").entered();
    let single = stacked::as_one_aggregate(aggregate);
    let aggregate = single.as_ref().unwrap_or(aggregate);
    let attempt = |flattener: &mut Flattener| aggregates::recognize(aggregate, views, is_limited, flattener);
    let with = |failures| {
        let mut flattener = Flattener::new(floats, failures, Unpaddable::Deferred);
        let mut outcome = attempt(&mut flattener);
        if outcome.is_err() && flattener.has_deferred() {
            flattener = Flattener::new(floats, failures, Unpaddable::Derived);
            outcome = attempt(&mut flattener);
        }
        (outcome, flattener.has_risked.get())
    };
    match with(failures) {
        (Ok(recognized), true) if recognized.plan.has_inequalities() => Ok(recognized),
        (outcome, false) => outcome,
        (_, true) => with(Failures::Avoided).0,
    }
}
