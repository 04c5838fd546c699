//! What may be done with an expression.
//!
//! An expression over one table is computed while that table is scanned, which is before the join has removed any
//! row. That is sound only if it cannot fail: `1 / x` must not see a zero that the join would have dropped.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, Operator};
use itertools::Itertools;

/// The most nodes in an expression once projections are inlined. Nested projections can double it at each level.
const MAX_NODES: usize = 2_000;

/// Built-in functions that return a value for all arguments.
const TOTAL_FUNCTIONS: &[&str] = &[
    "ascii",
    "bit_length",
    "btrim",
    "ceil",
    "character_length",
    "coalesce",
    "concat",
    "concat_ws",
    "contains",
    "cos",
    "date_part",
    "ends_with",
    "exp",
    "floor",
    "get_field",
    "greatest",
    "initcap",
    "isnan",
    "least",
    "left",
    "levenshtein",
    "lower",
    "ltrim",
    "md5",
    "named_struct",
    "nullif",
    "nvl",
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

/// Replaces each column of `schema` by the expression at its position. `None` if the result is unreasonably large.
pub fn inline(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Result<Option<Expr>> {
    let inlined = expr.clone().transform_up(|expr| match expr {
        Expr::Column(column) => Ok(Transformed::yes(columns[schema.index_of_column(&column)?].clone())),
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        other => Ok(Transformed::no(other)),
    });
    let (inlined, mut nodes) = (inlined.data()?, 0);
    inlined.apply(|_| {
        nodes += 1;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok((nodes <= MAX_NODES).then_some(inlined))
}

/// Whether the expression can be moved to another place in the plan, or evaluated a different number of times.
pub fn is_movable(expr: &Expr) -> bool {
    let pinned = |expr: &Expr| match expr {
        Expr::ScalarSubquery(subquery) => !subquery.outer_ref_columns.is_empty(),
        Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) | Expr::OuterReferenceColumn(..) => true,
        Expr::HigherOrderFunction(_) | Expr::Placeholder(_) => true,
        other => other.is_volatile_node(),
    };
    !expr.exists(|expr| Ok(pinned(expr))).unwrap_or(true)
}

/// Whether the expression gives a value for every row.
pub fn is_total(expr: &Expr, schema: &DFSchema) -> bool {
    !expr.exists(|node| Ok(!is_total_node(node, schema)?)).unwrap_or(true)
}

fn is_total_node(expr: &Expr, schema: &DFSchema) -> Result<bool> {
    Ok(match expr {
        Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_) | Expr::Case(_) | Expr::TryCast(_) => true,
        Expr::Not(_) | Expr::Between(_) | Expr::InList(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => true,
        Expr::IsTrue(_) | Expr::IsFalse(_) | Expr::IsUnknown(_) => true,
        Expr::IsNotTrue(_) | Expr::IsNotFalse(_) | Expr::IsNotUnknown(_) => true,
        Expr::Like(like) => matches!(*like.pattern, Expr::Literal(..)),
        Expr::Negative(inner) => inner.get_type(schema)?.is_numeric(),
        Expr::Cast(cast) => is_total_cast(&cast.expr.get_type(schema)?, cast.field.data_type()),
        Expr::BinaryExpr(binary) => is_total_operator(binary, &expr.get_type(schema)?),
        Expr::ScalarFunction(function) => match function.name() {
            "abs" | "round" => expr.get_type(schema)?.is_floating(),
            "substr" => function.args[1..].iter().all(|arg| integer(arg).is_some_and(|n| n >= 0)),
            "date_trunc" => has_room(&expr.get_type(schema)?),
            name => TOTAL_FUNCTIONS.contains(&name),
        },
        _ => false,
    })
}

fn is_total_operator(BinaryExpr { op, right, .. }: &BinaryExpr, result: &DataType) -> bool {
    use Operator::*;
    match op {
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom | And | Or | StringConcat => true,
        BitwiseAnd | BitwiseOr | BitwiseXor => true,
        // Integers wrap, and decimals get the digits they need until there are no more.
        Plus | Minus | Multiply => match result {
            DataType::Decimal128(precision, _) => *precision < 38,
            _ => {
                result.is_integer()
                    || result.is_floating()
                    || (has_room(result) && matches!(**right, Expr::Literal(..)))
            }
        },
        Divide | Modulo => result.is_floating() || (result.is_integer() && integer(right).is_some_and(|n| n > 0)),
        _ => false,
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
        (Null, _) | (Timestamp(..), Date32) => true,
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

/// The condition and value of `CASE WHEN condition THEN value END`.
pub fn as_guarded(expr: &Expr) -> Option<(&Expr, &Expr)> {
    let Expr::Case(Case { expr: None, when_then_expr, else_expr }) = expr else { return None };
    let [(condition, value)] = &when_then_expr[..] else { return None };
    let otherwise_null = else_expr.as_deref().is_none_or(|other| matches!(other, Expr::Literal(v, _) if v.is_null()));
    otherwise_null.then_some((condition, value))
}

/// `CASE WHEN condition THEN value END`
pub fn guarded(condition: Expr, value: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(Box::new(condition), Box::new(value))], None))
}

/// The fields of a row constructor such as `(a, b)`, which is never NULL itself.
pub fn as_tuple(expr: &Expr) -> Option<Vec<&Expr>> {
    let Expr::ScalarFunction(function) = expr else { return None };
    match function.name() {
        "struct" => Some(function.args.iter().collect()),
        "named_struct" => Some(function.args.iter().skip(1).step_by(2).collect()),
        _ => None,
    }
}

/// The expression as a user would spell it. The arguments of a count are rewritten on their way here.
pub fn name(expr: &Expr) -> String {
    let plain = || expr.human_display().to_string();
    let Expr::AggregateFunction(call) = expr else { return plain() };
    let ("count", [argument]) = (call.func.name(), &call.params.args[..]) else { return plain() };
    let list = |fields: Vec<&Expr>| fields.into_iter().map(name).join(", ");
    let only_nulls = |condition| split_conjunction(condition).iter().all(|part| matches!(part, Expr::IsNotNull(_)));
    let columns =
        as_guarded(argument).filter(|(condition, _)| only_nulls(condition)).and_then(|(_, row)| as_tuple(row));
    let spelled = match (argument, as_tuple(argument), columns) {
        (Expr::Literal(value, _), ..) if !value.is_null() && !call.params.distinct => "*".into(),
        (_, Some(fields), _) => format!("({})", list(fields)),
        (.., Some(fields)) => list(fields),
        _ => return plain(),
    };
    let filter = call.params.filter.as_ref().map(|filter| format!(" FILTER (WHERE {})", name(filter)));
    format!("count({}{spelled}){}", if call.params.distinct { "DISTINCT " } else { "" }, filter.unwrap_or_default())
}

/// Whether the expression is NULL on a row of NULLs, by its form alone.
pub fn is_strict(expr: &Expr) -> bool {
    match expr {
        Expr::Column(_) => true,
        Expr::Cast(cast) => is_strict(&cast.expr),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            op.is_numerical_operators() && (is_strict(left) || is_strict(right))
        }
        _ => false,
    }
}
