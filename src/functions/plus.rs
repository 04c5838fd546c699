//! Moves a term to the other side of an inequality, or fails where that would change it.
//!
//! `x - y <= k` holds exactly if `x <= plus(y, k)`, provided that `plus(x, 0)` does not fail either.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array};
use datafusion::arrow::compute::kernels::arity::{binary, try_binary};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::arrow::error::ArrowError;

/// An amount is a `DOUBLE` for floats, and otherwise a `BIGINT` in the smallest unit of the values.
pub fn plus(values: &ArrayRef, amounts: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let data_type = values.data_type();
    let inexact = || ArrowError::ComputeError(format!("a {data_type} is too near the end of its type to be compared"));
    let sums: ArrayRef = match data_type {
        DataType::Float32 | DataType::Float64 => {
            let (values, is_narrow) = (cast(values, &DataType::Float64)?, *data_type == DataType::Float32);
            let reach = |y: f64, k: f64| y.is_finite().then(|| last_within(y, k, is_narrow)).ok_or_else(inexact);
            let sums: Float64Array =
                try_binary(values.as_primitive::<Float64Type>(), amounts.as_primitive::<Float64Type>(), reach)?;
            Arc::new(sums)
        }
        // One beyond the greatest decimal of a type compares with all of them as any larger number does.
        DataType::Decimal128(precision, _) => {
            let limit = 10i128.pow((*precision).into());
            let add = |y: i128, k: i64| (y + i128::from(k)).clamp(-limit, limit);
            let sums: Decimal128Array =
                binary(values.as_primitive::<Decimal128Type>(), amounts.as_primitive::<Int64Type>(), add)?;
            return Ok(Arc::new(sums.with_data_type(data_type.clone())));
        }
        // The difference of two integers wraps unless both are in the middle half of their type. That of two times does not.
        _ => {
            let bits = 8 * data_type.primitive_width().unwrap_or(8) as u32;
            let limit = if data_type.is_integer() { 1 << (bits - 2) } else { u64::MAX };
            let add = |y: i64, k: i64| {
                y.checked_add(k).filter(|_| y.unsigned_abs() < limit && k != i64::MIN).ok_or_else(inexact)
            };
            let values = cast(values, &DataType::Int64)?;
            let sums: Int64Array =
                try_binary(values.as_primitive::<Int64Type>(), amounts.as_primitive::<Int64Type>(), add)?;
            Arc::new(sums)
        }
    };
    let strictly = CastOptions { safe: false, ..Default::default() };
    match data_type {
        DataType::Date32 => cast(&cast_with_options(&sums, &DataType::Int32, &strictly)?, data_type),
        _ => cast_with_options(&sums, data_type, &strictly),
    }
}

/// The greatest float `x` for which `x - y`, rounded, is at most `k`. If `is_narrow`, all are `REAL`s.
fn last_within(y: f64, k: f64, is_narrow: bool) -> f64 {
    let narrowed = |x: f64| if is_narrow { f64::from(x as f32) } else { x };
    let is_within = |bits: i128| narrowed(narrowed(from_ordered_bits(bits as i64)) - y) <= k;
    let (least, greatest) = (ordered_bits(f64::NEG_INFINITY).into(), ordered_bits(f64::INFINITY).into());
    // The sum is within a few steps of it, unless the terms cancel.
    let (mut low, mut high, mut step) = (i128::from(ordered_bits(y + k)), i128::from(ordered_bits(y + k)), 1);
    while !is_within(low) || is_within(high) {
        (low, high, step) = ((low - step).max(least), (high + step).min(greatest), 2 * step);
    }
    narrowed(from_ordered_bits(last_where(low, high, is_within) as i64))
}

/// The last number that passes, given that `low` does, that `high` does not, and that there is one change between them.
pub fn last_where(mut low: i128, mut high: i128, mut passes: impl FnMut(i128) -> bool) -> i128 {
    while high - low > 1 {
        let middle = low.midpoint(high);
        *if passes(middle) { &mut low } else { &mut high } = middle;
    }
    low
}

/// A float as an integer, in the same order.
pub fn ordered_bits(float: f64) -> i64 {
    mirror_negatives(float.to_bits() as i64)
}

pub fn from_ordered_bits(bits: i64) -> f64 {
    f64::from_bits(mirror_negatives(bits) as u64)
}

fn mirror_negatives(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}
