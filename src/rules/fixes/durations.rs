//! Takes the time between two timestamps at its length.
//!
//! ```sql
//! WHERE b.ts - a.ts < INTERVAL '1 day'
//!   AND EXTRACT(EPOCH FROM b.ts - a.ts) <= 3600
//! ```
//!
//! DataFusion makes the difference an interval of nanoseconds alone, and compares intervals by their months, then their
//! days, then the rest. So every difference is less than one day. Its epoch loses the fraction from three seconds on,
//! and is NULL from 68 years on.
//!
//! A day is taken as 24 hours here and a month as 30 days, as PostgreSQL and DuckDB compare them.

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};
use datafusion::optimizer::AnalyzerRule;

use crate::functions::{Internal, built_in_name};

use crate::identity::has_expr;

#[derive(Debug)]
pub struct Durations;

impl AnalyzerRule for Durations {
    fn name(&self) -> &str {
        "sharpcq_durations"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rewritten = plan.transform_up_with_subqueries(|plan| {
            if !has_expr(&plan, |expr| cast_to_interval(expr).or(epoch_of(expr)).is_some()) {
                return Ok(Transformed::no(plan));
            }
            let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
            plan.map_expressions(|expr| {
                let name = names.save(&expr);
                Ok(expr.transform_up(|expr| mend(expr, &schema))?.update_data(|expr| name.restore(expr)))
            })
        });
        rewritten.data()
    }
}

fn cast_to_interval(expr: &Expr) -> Option<&Expr> {
    let Expr::Cast(cast) = expr else { return None };
    (*cast.field.data_type() == DataType::Interval(IntervalUnit::MonthDayNano)).then_some(&cast.expr)
}

fn epoch_of(expr: &Expr) -> Option<&Expr> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let [Expr::Literal(part, _), value] = &call.args[..] else { return None };
    (part.try_as_str()??.eq_ignore_ascii_case("epoch") && built_in_name(call)? == "date_part").then_some(value)
}

fn mend(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let unit_of =
        |value: &Expr| if let Ok(DataType::Duration(unit)) = value.get_type(schema) { Some(unit) } else { None };
    if let Some((value, unit)) = epoch_of(&expr).and_then(|value| Some((value, unit_of(value)?))) {
        let per_second = match unit {
            TimeUnit::Second => 1.0,
            TimeUnit::Millisecond => 1e3,
            TimeUnit::Microsecond => 1e6,
            TimeUnit::Nanosecond => 1e9,
        };
        return Ok(Transformed::yes(cast(cast(value.clone(), DataType::Int64), DataType::Float64) / lit(per_second)));
    }
    use Operator::*;
    let operands = match &expr {
        Expr::BinaryExpr(own)
            if matches!(own.op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom) =>
        {
            vec![&*own.left, &own.right]
        }
        Expr::Between(own) => vec![&*own.expr, &own.low, &own.high],
        Expr::InList(own) => own.list.iter().chain([&*own.expr]).collect(),
        _ => vec![],
    };
    let is_duration = |operand: &Expr| cast_to_interval(operand).and_then(unit_of).is_some();
    if !operands.into_iter().any(is_duration) {
        return Ok(Transformed::no(expr));
    }
    expr.map_children(|operand| {
        let is_length = is_duration(&operand) || Internal::IntervalLength.argument_of(&operand).is_some();
        Ok(if is_length { Transformed::no(operand) } else { Transformed::yes(Internal::IntervalLength.call(operand)) })
    })
}
