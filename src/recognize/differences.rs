//! Gives each side of an inequality one table, where that is exact. Sorting can then eliminate it.
//!
//! ```sql
//! b.ts - a.ts < INTERVAL '1 hour'   -- b.ts < plus(a.ts, 3600000000000)
//! abs(b.x - a.x) <= 0.5             -- b.x <= plus(a.x, 0.5) AND b.x > plus(a.x, -0.5000000000000001)
//! b.day - a.day < a.grace           -- b.day < plus(a.day, a.grace)
//! ```
//!
//! Casts and divisions may lie between the difference and a constant, as long as they keep the order. The greatest
//! difference on the low side is then found by trying, so that it rounds as they do. `plus` fails on values whose
//! difference could wrap or be NaN, and then the condition runs as it was written.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::compute::cast as cast_array;
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, cast, lit};
use datafusion::physical_expr::create_physical_expr;

use super::failure::never_fails;
use super::joins::Flattener;
use super::leaf::position;
use crate::functions::{Internal, built_in_name, from_ordered_bits, last_where, ordered_bits};
use crate::identity::has_operator;

/// `expr` with every such inequality rewritten. Each keeps its truth value, NULL too.
pub fn separate(flattener: &Flattener, expr: Expr) -> datafusion::common::Result<Expr> {
    let rewritten = expr.transform_up(|expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &expr else { return Ok(Transformed::no(expr)) };
        if !matches!(op, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq) {
            return Ok(Transformed::no(expr));
        }
        let read = |side, op, limit| Difference::read(flattener, side)?.compare(op, limit);
        let separated = read(left, *op, right).or_else(|| read(right, op.swap()?, left));
        Ok(separated.map_or(Transformed::no(expr), Transformed::yes))
    });
    rewritten.data()
}

/// Whether a count of `plan` could call `plus`, which may fail where nothing in the plan itself does.
pub fn may_risk_failures(plan: &LogicalPlan) -> bool {
    let subtracts = |expr: &Expr| Ok(matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Operator::Minus, .. })));
    has_operator(plan, |plan| plan.expressions().iter().any(|expr| expr.exists(subtracts).unwrap_or(true)))
}

/// `x - y` within an expression that rises with it, or with its absolute value.
struct Difference<'a> {
    flattener: &'a Flattener,
    whole: &'a Expr,
    difference: &'a Expr,
    x: &'a Expr,
    y: &'a Expr,
    is_absolute: bool,
    /// Whether the whole is the difference or its absolute value, as an integer.
    is_integral: bool,
}

impl<'a> Difference<'a> {
    fn read(flattener: &'a Flattener, whole: &'a Expr) -> Option<Self> {
        let type_of = |expr: &Expr| expr.get_type(flattener.schema()).ok();
        let (mut difference, mut is_absolute, mut is_integral) = (whole, false, true);
        let (x, y) = loop {
            is_integral &= type_of(difference)?.is_signed_integer();
            difference = match difference {
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) => break (&**left, &**right),
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) if is_positive(right) => {
                    is_integral = false;
                    left
                }
                Expr::ScalarFunction(call) if built_in_name(call) == Some("abs") => {
                    is_absolute = true;
                    &call.args[0]
                }
                Expr::Cast(cast) if keeps_order(&type_of(&cast.expr)?, cast.field.data_type()) => &cast.expr,
                _ => return None,
            };
        };
        let data_type = type_of(x).filter(|own| Some(own) == type_of(y).as_ref())?;
        let is_supported = data_type.is_signed_integer()
            || matches!(data_type, DataType::Float32 | DataType::Float64 | DataType::Decimal128(..))
            || matches!(data_type, DataType::Date32 | DataType::Timestamp(..));
        let ([of_x], [of_y]) = (&flattener.leaves_of(x)[..], &flattener.leaves_of(y)[..]) else { return None };
        (is_supported && of_x != of_y && flattener.is_value(x) && flattener.is_value(y)).then_some(Self {
            flattener,
            whole,
            difference,
            x,
            y,
            is_absolute,
            is_integral,
        })
    }

    /// The equivalent of `whole op limit`.
    fn compare(mut self, op: Operator, limit: &Expr) -> Option<Expr> {
        let (flattener, mut op_on_x) = (self.flattener, op);
        let (upper, lower) = if matches!(limit, Expr::Literal(..)) {
            self.with_constant(op, limit)?
        } else if self.is_integral && flattener.is_value(limit) {
            let mut amount = cast(limit.clone(), DataType::Int64);
            if flattener.leaves_of(limit) == flattener.leaves_of(self.x) {
                (self.x, self.y) = (self.y, self.x);
                if !self.is_absolute {
                    (op_on_x, amount) = (op.swap()?, -amount);
                }
            } else if flattener.leaves_of(limit) != flattener.leaves_of(self.y) {
                return None;
            }
            (self.bound(op_on_x, amount.clone()), self.bound(op_on_x.swap()?, -amount))
        } else {
            return None;
        };
        let compared = match op {
            _ if !self.is_absolute => upper,
            Operator::Lt | Operator::LtEq => upper.and(lower),
            _ => upper.or(lower),
        };
        let data_type = self.x.get_type(flattener.schema()).ok()?;
        if !data_type.is_integer() && !data_type.is_floating() {
            return Some(compared);
        }
        let zero = if data_type.is_floating() { lit(0.0) } else { lit(0i64) };
        Some(compared.and(plus(self.x, zero).eq(self.x.clone())))
    }

    fn bound(&self, op: Operator, amount: Expr) -> Expr {
        binary_expr(self.x.clone(), op, plus(self.y, amount))
    }

    /// The condition on a difference that is not negative, and its mirror image.
    fn with_constant(&self, op: Operator, limit: &Expr) -> Option<(Expr, Expr)> {
        let data_type = self.difference.get_type(self.flattener.schema()).ok()?;
        let is_low = matches!(op, Operator::Lt | Operator::LtEq);
        let last = self.last_on_low_side(if is_low { op } else { op.negate()? }, limit, &data_type)?;
        let bound = |op: Operator, amount| Some(self.bound(if is_low { op } else { op.negate()? }, amount));
        if data_type.is_floating() {
            let last = from_ordered_bits(last);
            let (last, beyond) = match data_type {
                DataType::Float32 => (f64::from(last as f32), f64::from((last as f32).next_up())),
                _ => (last, last.next_up()),
            };
            return bound(Operator::LtEq, lit(last)).zip(bound(Operator::Gt, lit(-beyond)));
        }
        // Whole seconds stay whole if the rounder of the two amounts is added, and so encode faster.
        let (op, amount) = if last % 2 == 0 { (Operator::LtEq, last) } else { (Operator::Lt, last + 1) };
        bound(op, lit(amount)).zip(bound(op.swap()?, lit(-amount)))
    }

    /// The greatest difference for which `whole op limit` holds, in its smallest unit or as the bits of a float.
    fn last_on_low_side(&self, op: Operator, limit: &Expr, data_type: &DataType) -> Option<i64> {
        let substitute =
            |own: Expr| Ok(if own == *self.difference { Transformed::yes(position(0)) } else { Transformed::no(own) });
        let condition = binary_expr(self.whole.clone().transform_down(substitute).ok()?.data, op, limit.clone());
        let schema = Arc::new(Schema::new(vec![Field::new("c0", data_type.clone(), true)]));
        let arguments = DFSchema::try_from(Arc::clone(&schema)).ok()?;
        let condition = create_physical_expr(&condition, &arguments, &Default::default(), &Default::default()).ok()?;
        let holds = |number: i128| {
            let value = match *data_type {
                DataType::Decimal128(precision, scale) => {
                    ScalarValue::Decimal128(Some(number), precision, scale).to_array().ok()?
                }
                DataType::Float32 | DataType::Float64 => {
                    cast_array(&Float64Array::from(vec![from_ordered_bits(number as i64)]), data_type).ok()?
                }
                _ => cast_array(&Int64Array::from(vec![number as i64]), data_type).ok()?,
            };
            let verdict = condition.evaluate(&RecordBatch::try_new(Arc::clone(&schema), vec![value]).ok()?).ok()?;
            verdict.into_array(1).ok()?.as_boolean_opt()?.iter().next()?
        };
        let greatest = greatest(data_type);
        let least = if self.is_absolute { 0 } else { -greatest };
        (holds(least)? && !holds(greatest)?).then(|| last_where(least, greatest, |own| holds(own) == Some(true)) as i64)
    }
}

fn plus(value: &Expr, amount: Expr) -> Expr {
    Internal::Plus.udf().call(vec![value.clone(), amount])
}

/// The greatest difference that is tried. A duration must fit in an interval.
fn greatest(data_type: &DataType) -> i128 {
    let most = i128::from(i64::MAX - 1);
    match data_type {
        DataType::Float32 => ordered_bits(f32::MAX.next_down().into()).into(),
        DataType::Float64 => ordered_bits(f64::MAX.next_down()).into(),
        DataType::Decimal128(precision, _) => most.min(10i128.pow((*precision).into()) - 1),
        DataType::Duration(TimeUnit::Second) => most / 1_000_000_000,
        DataType::Duration(TimeUnit::Millisecond) => most / 1_000_000,
        DataType::Duration(TimeUnit::Microsecond) => most / 1_000,
        other => most >> (64 - 8 * other.primitive_width().unwrap_or(8).min(8)),
    }
}

fn is_positive(expr: &Expr) -> bool {
    let Expr::Literal(value, _) = expr else { return false };
    matches!(value.cast_to(&DataType::Float64), Ok(ScalarValue::Float64(Some(own))) if own > 0.0 && own.is_finite())
}

fn keeps_order(from: &DataType, to: &DataType) -> bool {
    if matches!(from, DataType::Duration(_)) {
        return matches!(to, DataType::Interval(_) | DataType::Int64);
    }
    let zero = ScalarValue::new_zero(from).ok().filter(|_| from.is_numeric() && to.is_numeric());
    zero.is_some_and(|zero| never_fails(&cast(lit(zero), to.clone()), &DFSchema::empty()))
}
