//! Keeps a filter on its own column where another has the same name.
//!
//! Physical plans have no qualifiers, so `x.id` and `y.id` are both `id`. DataFusion moves a filter down such a plan by
//! the names of its columns, and may then test the wrong one. While it does, filters on those names meet a barrier.
//!
//! Sound because a filter that is not moved stays where it was, or is a hint that may be dropped.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use datafusion::prelude::JoinType;
use itertools::Itertools;

/// The columns of `plan` on which a filter may enter it, unless that is all of them.
pub fn safe_columns(plan: &Arc<dyn ExecutionPlan>) -> Option<HashSet<usize>> {
    let misleading = misleading_names(plan);
    let is_safe = |name: &String| !misleading.contains(name);
    (!misleading.is_empty()).then(|| names(plan).iter().positions(is_safe).collect())
}

fn names(plan: &Arc<dyn ExecutionPlan>) -> Vec<String> {
    plan.schema().fields().iter().map(|field| field.name().clone()).collect()
}

fn name_of(expr: &Arc<dyn PhysicalExpr>) -> Option<&str> {
    expr.downcast_ref::<Column>().map(Column::name)
}

/// The names that, looked up in `plan` or in one of its inputs, may find another column than the one that is meant.
fn misleading_names(plan: &Arc<dyn ExecutionPlan>) -> HashSet<String> {
    // An operator may take in a filter, and apply it to its own input.
    let schemas = plan.children().into_iter().chain([plan]).map(names).collect_vec();
    let mut misleading: HashSet<String> = schemas.iter().flat_map(|names| names.iter().duplicates()).cloned().collect();
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        // A filter on the key of a semi join also goes to the other side, to whatever has the key's name there.
        for (left, right) in join.on().iter().filter(|(left, right)| name_of(left) != name_of(right)) {
            let (key, other_side) = match join.join_type() {
                JoinType::LeftSemi => (left, &schemas[1]),
                JoinType::RightSemi => (right, &schemas[0]),
                _ => break,
            };
            misleading.extend(other_side.iter().find(|name| Some(name.as_str()) == name_of(key)).cloned());
        }
    } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        let renamed = aggregate.group_expr().expr().iter().filter(|(key, name)| name_of(key) != Some(name));
        misleading.extend(renamed.map(|(_, name)| name).filter(|name| schemas[0].contains(name)).cloned());
    } else if plan.is::<UnionExec>() || plan.is::<InterleaveExec>() {
        let own = names(plan);
        let moved = |(position, name): &(usize, &String)| {
            schemas.iter().any(|input| input.iter().position(|other| other == *name).is_some_and(|at| at != *position))
        };
        misleading.extend(own.iter().enumerate().filter(moved).map(|(_, name)| name.clone()));
    }
    misleading
}
