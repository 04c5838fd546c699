//! Whether an expression can fail.
//!
//! An expression over one table is computed while that table is scanned, which is before the join has removed any row.
//! `1 / x` must not see a zero that the join would have dropped, so it waits for the join. `date_trunc` fails only on
//! absurd dates, so it is tried in the scan, and the stock plan stands by.
//!
//! A join on inequalities cannot be sorted while its operands wait. There `1 / x` is tried too, and a plan in which it
//! waits stands by.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};

use crate::functions::{Internal, built_in_name};

/// Built-in functions that return a value for all arguments. `coalesce` is none: it works only once it has become a `CASE`.
const TOTAL_FUNCTIONS: &[&str] = &[
    "array_append",
    "array_distinct",
    "array_has",
    "ascii",
    "bit_length",
    "btrim",
    "character_length",
    "concat",
    "concat_ws",
    "contains",
    "cos",
    "ends_with",
    "exp",
    "get_field",
    "greatest",
    "initcap",
    "isnan",
    "least",
    "left",
    "levenshtein",
    "lower",
    "ltrim",
    "make_array",
    "md5",
    "named_struct",
    "nullif",
    "octet_length",
    "replace",
    "reverse",
    "right",
    "rtrim",
    "signum",
    "sin",
    "starts_with",
    "strpos",
    "struct",
    "translate",
    "upper",
];

/// When an operation fails, given that its operands have not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fails {
    Never,
    /// At the far ends of a type.
    Seldom,
    Maybe,
}

impl Fails {
    pub fn of(expr: &Expr, schema: &DFSchema) -> Self {
        classify(expr, schema).unwrap_or(Self::Maybe)
    }

    fn if_only(self, condition: bool) -> Self {
        if condition { self } else { Self::Maybe }
    }
}

/// Whether an operation is DataFusion's or ours, so that trying it on more rows can do nothing but fail.
pub fn may_be_tried(node: &Expr) -> bool {
    match node {
        Expr::ScalarFunction(call) => built_in_name(call).is_some() || Internal::Plus.argument_of(node).is_some(),
        other => matches!(other, Expr::BinaryExpr(_) | Expr::Cast(_) | Expr::Negative(_)),
    }
}

pub fn never_fails(expr: &Expr, schema: &DFSchema) -> bool {
    !expr.exists(|node| Ok(Fails::of(node, schema) != Fails::Never)).unwrap_or(true)
}

/// Whether some values in the tables could make an expression of `plan` fail.
pub fn may_fail(plan: &LogicalPlan) -> bool {
    let outcome = plan.apply_with_subqueries(|plan| {
        let mut exprs = plan.expressions();
        exprs.retain(|expr| expr.try_as_col().is_none());
        if exprs.is_empty() {
            return Ok(TreeNodeRecursion::Continue);
        }
        let schema = match plan {
            LogicalPlan::TableScan(scan) => {
                DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?
            }
            other => merge_schema(&other.inputs()),
        };
        let is_call = |node: &Expr| matches!(node, Expr::AggregateFunction(_) | Expr::GroupingSet(_));
        let fails = |node: &Expr| Ok(!is_call(node) && Fails::of(node, &schema) != Fails::Never);
        let found = exprs.iter().any(|expr| expr.exists(fails).unwrap_or(true));
        Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    !outcome.is_ok_and(|outcome| outcome != TreeNodeRecursion::Stop)
}

fn classify(expr: &Expr, schema: &DFSchema) -> Result<Fails> {
    use Fails::*;
    Ok(match expr {
        Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_) | Expr::Case(_) | Expr::TryCast(_) => Never,
        Expr::Not(_) | Expr::Between(_) | Expr::InList(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => Never,
        Expr::IsTrue(_) | Expr::IsFalse(_) | Expr::IsUnknown(_) => Never,
        Expr::IsNotTrue(_) | Expr::IsNotFalse(_) | Expr::IsNotUnknown(_) => Never,
        Expr::Like(like) => Never.if_only(matches!(*like.pattern, Expr::Literal(..))),
        Expr::Negative(inner) => Never.if_only(inner.get_type(schema)?.is_numeric()),
        Expr::Cast(cast) => match (cast.expr.get_type(schema)?, cast.field.data_type()) {
            (DataType::Timestamp(..), DataType::Date32) => Seldom,
            (from, to) => Never.if_only(is_total_cast(&from, to)),
        },
        Expr::BinaryExpr(binary) => classify_operator(binary, &expr.get_type(schema)?),
        Expr::ScalarFunction(call) => match built_in_name(call) {
            Some("abs" | "round" | "ceil" | "floor") if expr.get_type(schema)?.is_floating() => Never,
            Some("ceil" | "floor" | "date_part") => Seldom,
            Some("substr") => Never.if_only(call.args[1..].iter().all(|arg| integer(arg).is_some_and(|n| n >= 0))),
            Some("date_trunc") => Seldom.if_only(has_room(&expr.get_type(schema)?)),
            Some(name) => Never.if_only(TOTAL_FUNCTIONS.contains(&name)),
            None => {
                let total = [Internal::FloatBits, Internal::BitsFloat, Internal::IntervalLength];
                Never.if_only(total.iter().any(|function| function.argument_of(expr).is_some()))
            }
        },
        _ => Maybe,
    })
}

fn classify_operator(BinaryExpr { op, right, .. }: &BinaryExpr, result: &DataType) -> Fails {
    use Fails::*;
    use Operator::*;
    match op {
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom | And | Or | StringConcat => Never,
        BitwiseAnd | BitwiseOr | BitwiseXor => Never,
        // Integers wrap, and decimals get the digits they need until there are no more.
        Plus | Minus | Multiply => match result {
            DataType::Decimal128(precision, _) => Never.if_only(*precision < 38),
            _ if result.is_integer() || result.is_floating() => Never,
            _ => Seldom.if_only(has_room(result) && matches!(**right, Expr::Literal(..))),
        },
        Divide | Modulo => {
            Never.if_only(result.is_floating() || (result.is_integer() && integer(right).is_some_and(|n| n > 0)))
        }
        _ => Maybe,
    }
}

/// Whether a type of dates reaches so far beyond the calendar that moving a date stays within it. Nanoseconds end in
/// 1677 and 2262, and those ends do turn up as stand-ins for infinity.
fn has_room(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32)
        || matches!(data_type, DataType::Timestamp(unit, None) if *unit != TimeUnit::Nanosecond)
}

fn integer(expr: &Expr) -> Option<i64> {
    let Expr::Literal(value, _) = expr else { return None };
    match value.data_type().is_integer().then(|| value.cast_to(&DataType::Int64))? {
        Ok(ScalarValue::Int64(value)) => value,
        _ => None,
    }
}

fn is_total_cast(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    let is_text = |data_type: &DataType| matches!(data_type, Utf8 | LargeUtf8 | Utf8View);
    let bytes = |data_type: &DataType| data_type.primitive_width().unwrap_or(0);
    match (from, to) {
        _ if from == to => true,
        (Null, _) | (Duration(_), Int64) => true,
        (List(from), List(to)) => to.is_nullable() && is_total_cast(from.data_type(), to.data_type()),
        (Dictionary(_, values), _) => is_total_cast(values, to),
        (Decimal128(p, s), Decimal128(q, t)) => {
            t >= s && i16::from(*q) - i16::from(*t) >= i16::from(*p) - i16::from(*s)
        }
        (_, Decimal128(precision, scale)) if from.is_integer() => {
            let digits = (bytes(from) as f64 * 256f64.log10()).ceil() as i16;
            *scale >= 0 && i16::from(*precision) - i16::from(*scale) >= digits
        }
        _ if from.is_integer() && to.is_integer() => {
            bytes(to) > bytes(from) && (to.is_signed_integer() || from.is_unsigned_integer())
        }
        (Boolean, _) => to.is_integer() || is_text(to),
        _ => (from.is_numeric() && (to.is_floating() || is_text(to))) || (is_text(from) && is_text(to)),
    }
}
