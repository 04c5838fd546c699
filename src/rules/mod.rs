//! Rules that hold for every query of a session, whether or not it is counted through a decomposition.

mod comma_joins;
mod distinct_tuples;
mod namesakes;
mod null_equality;
mod padding;
mod shortcut;
mod subqueries;

use std::sync::Arc;

use datafusion::logical_expr::{Join, JoinType, LogicalPlan};
use datafusion::optimizer::OptimizerRule;

pub use comma_joins::CommaJoins;
pub use distinct_tuples::DistinctTuples;
pub use namesakes::NamesakeGuard;
pub use null_equality::NullEqualityGuard;
pub use padding::SoundPadding;
pub use shortcut::Shortcut;
pub use subqueries::SoundSubqueries;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

fn as_inner(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        _ => None,
    }
}
