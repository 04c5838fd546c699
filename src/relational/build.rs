//! Plans and expressions that the steps are made of.

use std::sync::Arc;

use datafusion::common::{Column, JoinConstraint, NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, lit};
use sharpcq_core::query::{Comparison, Test, VarId};

/// The column `name` of a plan that has been given a name of its own.
pub fn column(plan: &LogicalPlan, name: &str) -> Expr {
    let qualifier = plan.schema().iter().find(|(_, field)| field.name() == name).and_then(|(qualifier, _)| qualifier);
    Expr::Column(Column::new(qualifier.cloned(), name))
}

pub fn join(
    left: LogicalPlan,
    right: LogicalPlan,
    kind: JoinType,
    on: Vec<(Expr, Expr)>,
    null_equal: bool,
) -> Result<LogicalPlan> {
    let nulls = if null_equal { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing };
    let filter = (on.is_empty() && kind != JoinType::Inner).then(|| lit(true));
    Join::try_new(Arc::new(left), Arc::new(right), on, filter, kind, JoinConstraint::On, nulls, false)
        .map(LogicalPlan::Join)
}

pub fn same(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}

pub fn alias(name: String, plan: LogicalPlan) -> Result<LogicalPlan> {
    LogicalPlanBuilder::from(plan).alias(name)?.build()
}

/// A test, given the value of each variable.
pub fn test(own: &Test, value: &dyn Fn(VarId) -> Expr) -> Expr {
    match own {
        Test::Compare(left, comparison, right) => {
            let operator = match comparison {
                Comparison::Equal => Operator::Eq,
                Comparison::NotEqual => Operator::NotEq,
                Comparison::Less => Operator::Lt,
                Comparison::LessOrEqual => Operator::LtEq,
                Comparison::Same => Operator::IsNotDistinctFrom,
                Comparison::Distinct => Operator::IsDistinctFrom,
            };
            binary_expr(value(*left), operator, value(*right))
        }
        Test::Null(var) => value(*var).is_null(),
        Test::NotNull(var) => value(*var).is_not_null(),
        Test::All(tests) => tests.iter().map(|own| test(own, value)).reduce(Expr::and).unwrap_or(lit(true)),
        Test::Any(tests) => tests.iter().map(|own| test(own, value)).reduce(Expr::or).unwrap_or(lit(false)),
    }
}
