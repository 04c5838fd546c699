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
mod expr;
mod failure;
mod finish;
mod implied;
mod joins;
mod leaf;
mod outer;
mod requests;
mod sources;
mod task;
mod unstack;
mod views;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchema, DataFusionError};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
pub use expr::with_one_zero;
pub use failure::may_fail;
pub use finish::{COUNT_TYPE, Finish, Producer};
pub use views::ViewPlan;

use crate::plan::CountPlan;

/// The most tables that a query may join.
pub const MAX_ATOMS: usize = 100;

/// An expression that the operator evaluates, and the schema of its arguments.
pub type Deferred = (Expr, DFSchema);

pub struct Recognized {
    pub plan: CountPlan,
    /// The plan of each source.
    pub inputs: Vec<LogicalPlan>,
    /// The expressions that the plan refers to.
    pub exprs: Vec<Deferred>,
    /// The schema of the rows that the tasks give.
    pub schema: SchemaRef,
    pub finish: Finish,
    pub gain: Gain,
    /// What a user should know about how the query was read.
    pub notes: Vec<String>,
}

/// What the rewrite saves if the joins of each task multiply no rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gain {
    Nothing,
    /// It counts, or removes duplicates, on codes instead of in a hash table.
    Hashing,
    /// Each task does without one of the outer joins, whose rows may well multiply each other's.
    Join,
    /// It counts distinct rows of several columns, for each of which DataFusion would keep kilobytes.
    Memory,
}

/// How a float is passed on whose value matters, and not only what it equals.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Floats {
    /// As an integer, so that `-0.0` comes out as it went in.
    #[default]
    Bits,
    /// As it is, for a database that does not have our functions.
    Plain,
}

/// Why an aggregate is left to DataFusion.
#[derive(Debug)]
pub struct Declined(pub String);

impl From<DataFusionError> for Declined {
    fn from(error: DataFusionError) -> Self {
        Self(error.strip_backtrace())
    }
}

type Result<T, E = Declined> = std::result::Result<T, E>;

fn decline<T>(reason: impl Into<String>) -> Result<T> {
    Err(Declined(reason.into()))
}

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

pub fn recognize(aggregate: &Aggregate, views: &[ViewPlan], is_limited: bool, floats: Floats) -> Result<Recognized> {
    let _span = tracing::debug_span!("recognize").entered();
    let unstacked = unstack::unstack(aggregate);
    let aggregate = unstacked.as_ref().unwrap_or(aggregate);
    aggregates::recognize(aggregate, views, is_limited, floats)
}
