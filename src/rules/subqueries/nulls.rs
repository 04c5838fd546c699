//! Gives `x IN (subquery)` its third truth value.
//!
//! DataFusion turns the test into a join that says whether there is a match. With no match the answer is not always
//! false: it is NULL if the subquery has a NULL, or if `x` is NULL and the subquery has a row. Where that can matter,
//! the condition asks for it.
//!
//! ```sql
//! WHERE a = 1 OR x NOT IN (SELECT y FROM t)
//! -- is
//! WHERE a = 1 OR ((x IN (SELECT y FROM t)) IS NOT TRUE
//!                 AND NOT EXISTS (SELECT y FROM t WHERE y IS NULL)
//!                 AND (x IS NOT NULL OR NOT EXISTS (SELECT y FROM t)))
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlanBuilder, Operator, Subquery, lit, when};

use super::is_correlated;

const NULL: ScalarValue = ScalarValue::Boolean(None);

/// What is asked of a part of a condition.
#[derive(Clone, Copy, PartialEq)]
enum Asked {
    /// Whether it is true, and rows go if not.
    Conjunct,
    /// Whether it has this value. NULL is as good as the other.
    Whether(bool),
    Value,
}

pub fn spell_out(condition: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    rewrite(condition, Asked::Conjunct, schema)
}

#[recursive::recursive]
fn rewrite(expr: Expr, asked: Asked, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let below = match (&expr, asked) {
        (Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }), _) => asked,
        (Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }), Asked::Conjunct) => Asked::Whether(true),
        (Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }), _) => asked,
        (Expr::Not(_), Asked::Conjunct) => Asked::Whether(false),
        (Expr::Not(_), Asked::Whether(value)) => Asked::Whether(!value),
        _ => Asked::Value,
    };
    expr.map_children(|child| rewrite(child, below, schema))?.transform_data(|expr| match &expr {
        Expr::InSubquery(test) => {
            Ok(three_valued(test, asked, schema)?.map_or(Transformed::no(expr), Transformed::yes))
        }
        _ => Ok(Transformed::no(expr)),
    })
}

/// What to put in place of `test`, if DataFusion may get it wrong.
fn three_valued(test: &InSubquery, asked: Asked, schema: &DFSchema) -> Result<Option<Expr>> {
    let InSubquery { expr: value, subquery, negated } = test;
    let is_right = match asked {
        // DataFusion's anti join knows about NULLs if the comparison is its one key.
        Asked::Conjunct => !negated || (!is_correlated(subquery) && value.any_column_refs() && !value.contains_outer()),
        Asked::Whether(wanted) => wanted != *negated,
        Asked::Value => false,
    };
    if is_right || subquery.subquery.schema().fields().len() != 1 {
        return Ok(None);
    }
    let (rows, column) = (LogicalPlanBuilder::from(Arc::clone(&subquery.subquery)), subquery.subquery.schema());
    let mut certain = vec![];
    if column.field(0).is_nullable() {
        let nulls = rows.clone().filter(Expr::from(column.qualified_field(0)).is_null())?;
        certain.push(is_empty(nulls, subquery)?);
    }
    if value.nullable(schema)? {
        certain.push(value.clone().is_not_null().or(is_empty(rows, subquery)?));
    }
    let found = Expr::InSubquery(InSubquery { negated: false, ..test.clone() });
    let absent = certain.into_iter().fold(found.clone().is_not_true(), Expr::and);
    Ok(Some(match (asked, negated) {
        (Asked::Value, _) => when(found, lit(!negated)).when(absent, lit(*negated)).otherwise(lit(NULL))?,
        (_, true) => absent,
        (_, false) => !absent,
    }))
}

/// `NOT EXISTS (rows)`, for some of the rows of `of`.
fn is_empty(rows: LogicalPlanBuilder, of: &Subquery) -> Result<Expr> {
    // With no condition to join on, each row of the subquery would meet each row outside.
    let rows = if is_correlated(of) { rows } else { rows.limit(0, Some(1))? };
    Ok(Expr::Exists(Exists::new(of.with_plan(Arc::new(rows.build()?)), true)))
}
