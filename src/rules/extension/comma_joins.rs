//! Makes join keys of the equalities in `FROM a, b, c WHERE …` before anything else looks at them.
//!
//! DataFusion comes to the same plan, but only after it has typed and simplified the whole conjunction, in time
//! quadratic in its length.
//!
//! Sound for an equality of two columns of one type over an inner join, unless its right side is `LATERAL`: DataFusion
//! rebuilds that join from its filter alone.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{NullEquality, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::utils::{can_hash, conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, Join, LogicalPlan, Operator};
use datafusion::optimizer::AnalyzerRule;

use crate::rules::plans::{as_inner, is_lateral};

#[derive(Debug)]
pub struct CommaJoins;

impl AnalyzerRule for CommaJoins {
    fn name(&self) -> &str {
        "sharpcq_comma_joins"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_down(place_keys).data()
    }
}

/// Applies only if each table is equated with one before it, so that the order of the joins stays.
fn place_keys(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
    let mut joins: Vec<Join> =
        std::iter::successors(as_inner(&filter.input), |join| as_inner(&join.left)).cloned().collect();
    let is_cross = |join: &Join| {
        let is_bare = join.on.is_empty() && join.filter.is_none();
        is_bare && join.null_equality == NullEquality::NullEqualsNothing && !is_lateral(&join.right)
    };
    if joins.is_empty() || !joins.iter().all(is_cross) {
        return Ok(Transformed::no(plan));
    }
    let mut rest = vec![];
    for conjunct in split_conjunction(&filter.predicate) {
        match joins.iter_mut().find_map(|join| Some((key_of(join, conjunct)?, join))) {
            Some((key, join)) if !join.on.contains(&key) => join.on.push(key),
            Some(_) => {}
            None => rest.push(conjunct.clone()),
        }
    }
    let is_connected = joins.iter().all(|join| !join.on.is_empty());
    let on_top = |below, join| Join { left: Arc::new(LogicalPlan::Join(below)), ..join };
    let Some(chain) = joins.into_iter().rev().reduce(on_top).filter(|_| is_connected).map(LogicalPlan::Join) else {
        return Ok(Transformed::no(plan));
    };
    Ok(Transformed::yes(match conjunction(rest) {
        Some(rest) => LogicalPlan::Filter(Filter::try_new(rest, Arc::new(chain))?),
        None => chain,
    }))
}

/// The left and the right column, if `condition` equates one of each side of `join`, and they have the same type.
fn key_of(join: &Join, condition: &Expr) -> Option<(Expr, Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left: a, op: Operator::Eq, right: b }) = condition else { return None };
    let type_in = |side: &LogicalPlan, key: &Expr| {
        let schema = side.schema();
        Some(schema.field(schema.maybe_index_of_column(key.try_as_col()?)?).data_type().clone())
    };
    [(a, b), (b, a)].into_iter().find_map(|(left, right)| {
        let own = type_in(&join.right, right)?;
        (can_hash(&own) && type_in(&join.left, left)? == own).then(|| (Expr::clone(left), Expr::clone(right)))
    })
}
