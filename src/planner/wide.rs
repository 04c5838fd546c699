//! Moves the cast of a count to a wide decimal into its aggregate, so that the count is never a `BIGINT`.
//!
//! ```sql
//! SELECT CAST(COUNT(*) AS DECIMAL(38, 0)) FROM … HAVING COUNT(*) > 1
//! ```
//!
//! The count may be compared with a constant on the way. Any other use of it is still a `BIGINT`.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::{Aggregate, BinaryExpr, Expr, Filter, LogicalPlan, Projection, binary_expr, lit};
use itertools::Itertools;

use crate::functions::{DecimalCount, Internal};
use crate::recognize::is_candidate;

/// The digits of the greatest `BIGINT`.
const DIGITS: i16 = 19;

pub fn widen(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Projection(projection) = &plan else { return Ok(Transformed::no(plan)) };
    let mut columns = vec![];
    for expr in &projection.expr {
        expr.apply(|expr| {
            columns.extend(widely_cast(expr).cloned());
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    let below = if columns.is_empty() { None } else { with_decimals(&projection.input, &mut columns)? };
    let Some(input) = below else { return Ok(Transformed::no(plan)) };
    let exprs = projection.expr.iter().zip(projection.schema.iter()).map(|(expr, (table, field))| {
        over_decimals(expr.clone().unalias(), &columns).map(|own| own.alias_qualified(table.cloned(), field.name()))
    });
    let widened =
        Projection::try_new_with_schema(exprs.try_collect()?, Arc::new(input), Arc::clone(&projection.schema))?;
    Ok(Transformed::yes(LogicalPlan::Projection(widened)))
}

fn column_of(expr: &Expr) -> Option<&Column> {
    if let Expr::Alias(alias) = expr { column_of(&alias.expr) } else { expr.try_as_col() }
}

fn widely_cast(expr: &Expr) -> Option<&Column> {
    let Expr::Cast(cast) = expr else { return None };
    let (DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale)) = *cast.field.data_type()
    else {
        return None;
    };
    column_of(&cast.expr).filter(|_| i16::from(precision) - i16::from(scale) >= DIGITS)
}

/// `plan` with those `columns` as decimals that are counts over a join. The others are taken out of the list.
fn with_decimals(plan: &LogicalPlan, columns: &mut Vec<Column>) -> Result<Option<LogicalPlan>> {
    if let LogicalPlan::Aggregate(aggregate) = plan {
        return decimal_counts(aggregate, columns);
    }
    let LogicalPlan::Filter(filter) = plan else { return Ok(None) };
    let Some(input) = with_decimals(&filter.input, columns)? else { return Ok(None) };
    Ok(Some(LogicalPlan::Filter(Filter::try_new(over_decimals(filter.predicate.clone(), columns)?, Arc::new(input))?)))
}

fn decimal_counts(aggregate: &Aggregate, columns: &mut Vec<Column>) -> Result<Option<LogicalPlan>> {
    let (mut calls, wanted) = (aggregate.aggr_expr.clone(), std::mem::take(columns));
    let outputs = aggregate.schema.columns().split_off(aggregate.schema.fields().len() - calls.len());
    for (call, column) in calls.iter_mut().zip(outputs).filter(|(_, column)| wanted.contains(column)) {
        if let Expr::AggregateFunction(mut count) = call.clone().unalias_nested().data
            && count.func == count_udaf()
        {
            count.func = DecimalCount::udaf();
            *call = Expr::AggregateFunction(count).alias_qualified(column.relation.clone(), &column.name);
            columns.push(column);
        }
    }
    let is_wanted = !columns.is_empty() && is_candidate(aggregate);
    let widened =
        is_wanted.then(|| Aggregate::try_new(Arc::clone(&aggregate.input), aggregate.group_expr.clone(), calls));
    Ok(widened.transpose()?.map(LogicalPlan::Aggregate))
}

/// `expr`, for `counts` that have become decimals.
fn over_decimals(expr: Expr, counts: &[Column]) -> Result<Expr> {
    let is_count = |column: Option<&Column>| column.is_some_and(|own| counts.contains(own));
    let rewritten = expr.transform_down(|expr| {
        let adapted = match &expr {
            _ if is_count(widely_cast(&expr)) => expr,
            Expr::Column(_) if is_count(column_of(&expr)) => Internal::CheckedCount.call(expr),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.supports_propagation() && op.negate().is_some() => {
                let (Expr::Literal(limit @ ScalarValue::Int64(_), _), true) = (&**right, is_count(column_of(left)))
                else {
                    return Ok(Transformed::no(expr));
                };
                binary_expr(*left.clone(), *op, lit(limit.cast_to(&DecimalCount::TYPE)?))
            }
            _ => return Ok(Transformed::no(expr)),
        };
        Ok(Transformed::new(adapted, true, TreeNodeRecursion::Jump))
    });
    rewritten.data()
}
