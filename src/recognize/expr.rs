//! The forms of expressions, and moving them.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::logical_expr::utils::{split_binary, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator, lit, try_cast};
use itertools::Itertools;

use crate::functions::{Internal, built_in_name};

/// The most nodes in an expression once projections are inlined. Nested projections can double it at each level.
const MAX_NODES: usize = 2_000;
/// Built-in functions that are NULL if any argument is.
const STRICT_FUNCTIONS: &[&str] = &["abs", "date_bin", "date_part", "date_trunc", "lower", "to_unixtime", "upper"];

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

/// The alternatives of an `OR`, or of an `IN` list.
pub fn disjuncts(condition: &Expr) -> Vec<Expr> {
    let alternatives = |part: &Expr| match part {
        Expr::InList(own) if !own.negated && own.list.iter().any(Expr::any_column_refs) => {
            own.list.iter().map(|item| Expr::clone(&own.expr).eq(item.clone())).collect()
        }
        other => vec![other.clone()],
    };
    split_binary(condition, Operator::Or).into_iter().flat_map(alternatives).collect()
}

/// The NULL that stands for a column in a branch without its table. Unlike a constant, it is read as that column would be.
/// No other cast of a constant survives DataFusion's optimiser.
pub fn absent(data_type: &DataType) -> Result<Expr> {
    Ok(try_cast(lit(ScalarValue::try_from(data_type)?), data_type.clone()))
}

/// Whether the expression is NULL because a column in it is [`absent`].
pub fn is_absent(expr: &Expr) -> bool {
    is_null(expr, &|_| false)
}

/// Whether the expression reads a column, though that may be [`absent`].
pub fn reads_a_table(expr: &Expr) -> bool {
    expr.exists(|own| Ok(matches!(own, Expr::Column(_) | Expr::TryCast(_)))).unwrap_or(true)
}

/// Whether a condition cannot be true, because a column in it is [`absent`].
pub fn is_never_true(condition: &Expr) -> bool {
    is_not_true(condition, &|_| false)
}

/// The fields of a row constructor such as `(a, b)`, which is never NULL itself.
pub fn as_tuple(expr: &Expr) -> Option<Vec<&Expr>> {
    let Expr::ScalarFunction(function) = expr else { return None };
    match built_in_name(function)? {
        "struct" => Some(function.args.iter().collect()),
        "named_struct" => Some(function.args.iter().skip(1).step_by(2).collect()),
        _ => None,
    }
}

/// The expression as a user would spell it. The arguments of a count are rewritten on their way here.
pub fn name(expr: &Expr) -> String {
    let expr = Internal::FloatBits.argument_of(expr).unwrap_or(expr);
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
    is_null(expr, &|_| true)
}

/// Whether a condition cannot be true where the columns of the leaf `alias` are NULL.
pub fn rejects_nulls(condition: &Expr, alias: &str) -> bool {
    is_not_true(condition, &|column| column.relation.as_ref().is_some_and(|own| own.table() == alias))
}

fn is_null(expr: &Expr, nulls: &dyn Fn(&Column) -> bool) -> bool {
    match expr {
        Expr::Column(column) => nulls(column),
        Expr::Cast(cast) => is_null(&cast.expr, nulls),
        Expr::TryCast(cast) => matches!(&*cast.expr, Expr::Literal(value, _) if value.is_null()),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            op.is_numerical_operators() && (is_null(left, nulls) || is_null(right, nulls))
        }
        Expr::ScalarFunction(call) => {
            let is_strict = built_in_name(call).is_some_and(|name| STRICT_FUNCTIONS.contains(&name))
                || call
                    .func
                    .inner()
                    .downcast_ref()
                    .is_some_and(|own| matches!(own, Internal::FloatBits | Internal::Plus));
            is_strict && call.args.iter().any(|argument| is_null(argument, nulls))
        }
        other => {
            as_guarded(other).is_some_and(|(condition, value)| is_not_true(condition, nulls) || is_null(value, nulls))
        }
    }
}

fn is_not_true(condition: &Expr, nulls: &dyn Fn(&Column) -> bool) -> bool {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::And => is_not_true(left, nulls) || is_not_true(right, nulls),
            Operator::Or => is_not_true(left, nulls) && is_not_true(right, nulls),
            _ => op.returns_null_on_null() && (is_null(left, nulls) || is_null(right, nulls)),
        },
        Expr::IsNotNull(value) => is_null(value, nulls),
        Expr::InList(list) if !list.list.is_empty() => is_null(&list.expr, nulls),
        Expr::Like(like) => is_null(&like.expr, nulls),
        other => is_null(other, nulls),
    }
}

/// `expr` as `GROUP BY` gives it back: if it is a float, with `0.0` for `-0.0`.
pub fn with_one_zero(expr: Expr, data_type: &DataType) -> Result<Expr> {
    Ok(if data_type.is_floating() { expr + lit(ScalarValue::new_zero(data_type)?) } else { expr })
}

/// Whether `condition` only asks that a constant is not NULL, as `COUNT(*)` does.
pub fn is_always_true(condition: &Expr) -> bool {
    matches!(condition, Expr::IsNotNull(value) if matches!(&**value, Expr::Literal(value, _) if !value.is_null()))
}
