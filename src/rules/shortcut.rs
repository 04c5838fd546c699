//! Comes to the result of two of DataFusion's rules sooner. They take time quadratic or worse in the tables of a join,
//! even with nothing to do, and planning is most of the time of a count over small tables.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::utils::{can_hash, conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Filter, Join, JoinType, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::Rule;

#[derive(Debug)]
pub struct Shortcut {
    rule: Rule,
    /// Does the easy part of the rule's work.
    prepare: fn(LogicalPlan) -> Result<Transformed<LogicalPlan>>,
    /// Whether there is work left at this node.
    has_work: fn(&LogicalPlan) -> bool,
}

impl Shortcut {
    /// Wraps `rule` if it is one of the two.
    pub fn wrap(rule: &mut Rule) {
        let (prepare, has_work): (fn(_) -> _, fn(&_) -> _) = match rule.name() {
            "eliminate_cross_join" => (|plan: LogicalPlan| plan.transform_down(place_keys), may_reorder),
            "rewrite_set_comparison" => (|plan| Ok(Transformed::no(plan)), has_set_comparison),
            _ => return,
        };
        *rule = Arc::new(Self { rule: Arc::clone(rule), prepare, has_work });
    }
}

impl OptimizerRule for Shortcut {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        (self.prepare)(plan)?.transform_data(|plan| {
            match plan.apply_with_subqueries(|plan| stop_if((self.has_work)(plan)))? {
                TreeNodeRecursion::Stop => self.rule.rewrite(plan, config),
                _ => Ok(Transformed::no(plan)),
            }
        })
    }
}

fn stop_if(found: bool) -> Result<TreeNodeRecursion> {
    Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
}

fn has_set_comparison(plan: &LogicalPlan) -> bool {
    let search = |expr: &Expr| expr.apply(|expr| stop_if(matches!(expr, Expr::SetComparison(_))));
    !matches!(plan.apply_expressions(search), Ok(TreeNodeRecursion::Continue))
}

fn as_inner(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        _ => None,
    }
}

/// Left-deep chains of inner joins on keys alone would be rebuilt as they are.
fn may_reorder(plan: &LogicalPlan) -> bool {
    match (plan, as_inner(plan)) {
        (_, Some(join)) => join.on.is_empty() || join.filter.is_some() || as_inner(&join.right).is_some(),
        (LogicalPlan::Filter(filter), _) => as_inner(&filter.input).is_some(),
        _ => false,
    }
}

/// For `FROM a, b, c WHERE …` in which each table is equated with one before it, makes keys of those equalities.
fn place_keys(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
    let mut joins: Vec<Join> =
        std::iter::successors(as_inner(&filter.input), |join| as_inner(&join.left)).cloned().collect();
    let is_plain = |join: &Join| join.on.is_empty() && join.null_equality == NullEquality::NullEqualsNothing;
    if !joins.iter().all(is_plain) {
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

/// The left and the right column, if `condition` equates one of each side of `join`.
fn key_of(join: &Join, condition: &Expr) -> Option<(Expr, Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left: a, op: Operator::Eq, right: b }) = condition else { return None };
    let is_of =
        |side: &LogicalPlan, key: &Expr| key.try_as_col().is_some_and(|c| side.schema().is_column_from_schema(c));
    let mut orders = [(a, b), (b, a)].into_iter();
    let (left, right) = orders.find(|(left, right)| is_of(&join.right, right) && is_of(&join.left, left))?;
    can_hash(&right.get_type(join.right.schema()).ok()?).then(|| (Expr::clone(left), Expr::clone(right)))
}
