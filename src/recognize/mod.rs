//! From an aggregate in an optimised logical plan to counting queries.
//!
//! ```sql
//! SELECT u.country, COUNT(DISTINCT p.id), SUM(b.points)
//! FROM users u JOIN posts p ON p.owner = u.id LEFT JOIN badges b ON b.owner = u.id
//! GROUP BY u.country
//! ```
//!
//! `expand` and `alternatives` find the branches of the input, and `joins` flattens each into leaves and conditions.
//! `aggregates` turns each aggregate function into a request, and `task` each request into a conjunctive query. The
//! queries' rows share one schema, and `finish` describes the small stock aggregation that merges them into the result.
//! `rival` describes the stock plan, which may yet turn out to be the faster one.

mod absent;
mod aggregates;
mod alternatives;
mod compared;
mod declined;
mod differences;
mod effort;
mod either;
mod expand;
mod expr;
mod failure;
mod finish;
mod implied;
mod inequality;
mod joins;
mod leaf;
mod outer;
mod picks;
mod recognized;
mod requests;
mod rival;
mod sources;
mod stacked;
mod supply;
mod task;
mod top;
mod unnest;
mod views;

use datafusion::logical_expr::{Aggregate, LogicalPlan};
pub use declined::Declined;
pub use differences::may_risk_failures;
pub use expr::with_one_zero;
pub use failure::{may_fail, never_fails};
pub use finish::Producer;
pub use joins::{Failures, Floats};
pub use recognized::Recognized;
pub use rival::{Reuse, Rival};
pub use top::{Limited, Top};
pub use views::ViewPlan;

use self::alternatives::Unions;
use self::joins::{Flattener, Unpaddable};
use self::recognized::{Attempt, keeps_many_sets};
use crate::identity::{has_join, has_operator};

/// What an aggregate is read for.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub views: &'a [ViewPlan],
    pub top: Option<&'a Top>,
    pub floats: Floats,
    /// If they may be risked, they are only where the join has inequalities, whose elimination repays it.
    pub failures: Failures,
    /// Whether the stock plan may be chosen in its place.
    pub has_rival: bool,
}

/// Whether there may be anything to gain.
pub fn is_candidate(aggregate: &Aggregate) -> bool {
    has_join(&aggregate.input) || keeps_many_sets(aggregate)
}

pub fn has_candidate(plan: &LogicalPlan) -> bool {
    has_operator(plan, |plan| matches!(plan, LogicalPlan::Aggregate(aggregate) if is_candidate(aggregate)))
}

pub fn recognize(aggregate: &Aggregate, terms: Terms) -> Result<Recognized, Declined> {
    let _span = tracing::debug_span!("recognize").entered();
    let Terms { views, top, floats, failures, has_rival } = terms;
    let single = stacked::as_one_aggregate(aggregate);
    let (is_stacked, aggregate) = (single.is_some(), single.as_ref().unwrap_or(aggregate));
    let expanded = expand::expand(&aggregate.input).unwrap_or_default();
    let unions = Unions::Implied;
    let implied = Attempt { aggregate, is_stacked, expanded: expanded.as_ref(), unions, views, top, has_rival };
    let written = Attempt { expanded: None, unions: Unions::Written, ..implied };
    let read = |attempt: &Attempt, failures| {
        let mut flattener = Flattener::new(floats, failures, Unpaddable::Deferred);
        let mut outcome = attempt.run(&mut flattener);
        if outcome.is_err() && flattener.has_deferred() {
            flattener = Flattener::new(floats, failures, Unpaddable::Derived);
            outcome = attempt.run(&mut flattener);
        }
        (outcome, flattener.has_risked.get())
    };
    let with_failures = |attempt: &Attempt| match read(attempt, failures) {
        (Ok(recognized), true) if recognized.plan.has_inequalities() => Ok(recognized),
        (outcome, false) => outcome,
        (_, true) => read(attempt, Failures::Avoided).0,
    };
    with_failures(&implied).or_else(|_| with_failures(&written))
}
