//! The plans and expressions that take the place of subqueries.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, JoinConstraint, NullEquality, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, Operator, Subquery, binary_expr, lit};
use itertools::Itertools;

pub use crate::logical::{columns_of, filter, group, project};

/// Names that no other column or table has.
#[derive(Default)]
pub struct Names(Cell<usize>);

impl Names {
    pub fn fresh(&self, stem: &str) -> String {
        self.0.set(self.0.get() + 1);
        format!("__{}_{}", stem.trim_start_matches('_'), self.0.get())
    }

    /// `expr` under a fresh name, and the column of that name.
    pub fn column(&self, stem: &str, expr: Expr) -> (Expr, Expr) {
        let name = self.fresh(stem);
        (expr.alias(&name), Expr::Column(Column::from_name(name)))
    }
}

pub fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(test) => Some(&test.subquery),
        Expr::InSubquery(test) => Some(&test.subquery),
        Expr::SetComparison(test) => Some(&test.subquery),
        _ => None,
    }
}

/// The columns of enclosing queries that `plan` reads.
pub fn outer_columns(plan: &LogicalPlan) -> Vec<Column> {
    let column = |expr| if let Expr::OuterReferenceColumn(_, column) = expr { Some(column) } else { None };
    plan.all_out_ref_exprs().into_iter().filter_map(column).unique().collect()
}

/// Replaces the parts of `expr` for which `replacement` has one.
pub fn substitute(expr: Expr, mut replacement: impl FnMut(&Expr) -> Option<Expr>) -> Result<Expr> {
    expr.transform_up(|expr| Ok(replacement(&expr).map_or(Transformed::no(expr), Transformed::yes))).data()
}

pub fn same(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}

/// The whole condition of a join, keys included, in conjuncts.
pub fn on_as_filter(join: &Join) -> impl Iterator<Item = Expr> {
    let equal = if join.null_equality == NullEquality::NullEqualsNull { same } else { Expr::eq };
    let keys = join.on.iter().cloned().map(move |(left, right)| equal(left, right));
    keys.chain(join.filter.clone().into_iter().flat_map(split_conjunction_owned))
}

pub fn join(left: LogicalPlan, kind: JoinType, right: LogicalPlan, on: Vec<Expr>) -> Result<LogicalPlan> {
    let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNothing);
    let filter = conjunction(on).or((kind != JoinType::Inner).then(|| lit(true)));
    Join::try_new(left, right, vec![], filter, kind, JoinConstraint::On, nulls, false).map(LogicalPlan::Join)
}
