//! One view of the types whose values are integers underneath: they need no hash table to become codes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int32Array, Int64Array, make_array};
use datafusion::arrow::compute::{cast, max, min};
use datafusion::arrow::datatypes::{DataType, Decimal128Type};
use datafusion::arrow::error::ArrowError;
use multiversion::multiversion;

#[derive(Clone)]
pub enum Integers {
    Narrow(Int32Array),
    Wide(Int64Array),
}

/// Evaluates `$body` with `$array` bound to the typed array of either kind.
macro_rules! each {
    ($integers:expr, |$array:ident| $body:expr) => {
        match $integers {
            $crate::exec::load::Integers::Narrow($array) => $body,
            $crate::exec::load::Integers::Wide($array) => $body,
        }
    };
}
pub(crate) use each;

/// Whether the type is in step with a part of the 64-bit integers.
pub fn is_integer(data_type: &DataType) -> bool {
    match data_type {
        DataType::UInt64 | DataType::Interval(_) => false,
        DataType::Decimal128(precision, _) => *precision <= 18,
        DataType::Boolean => true,
        other => other.is_integer() || other.is_temporal(),
    }
}

/// The type in which values are compared: Arrow's own dictionaries differ from batch to batch.
pub fn plain_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        other => other,
    }
}

/// Whether values of the type become codes only through a hash table.
pub fn is_hashed(data_type: &DataType) -> bool {
    !is_integer(plain_type(data_type))
}

/// The integer type with the same bits as a temporal type.
fn storage(data_type: &DataType) -> DataType {
    if data_type.primitive_width() == Some(4) { DataType::Int32 } else { DataType::Int64 }
}

/// The same bits, as another type of the same width.
pub fn reinterpret(array: &dyn Array, data_type: DataType) -> Result<ArrayRef, ArrowError> {
    Ok(make_array(array.to_data().into_builder().data_type(data_type).build()?))
}

impl Integers {
    /// The integers of an array whose type [is an integer](is_integer).
    pub fn new(array: &ArrayRef) -> Result<Self, ArrowError> {
        match array.data_type() {
            DataType::Int32 => Ok(Self::Narrow(array.as_primitive().clone())),
            DataType::Int64 => Ok(Self::Wide(array.as_primitive().clone())),
            DataType::Dictionary(_, values) => Self::new(&cast(array, values)?),
            DataType::RunEndEncoded(_, values) => Self::new(&cast(array, values.data_type())?),
            DataType::Boolean => {
                let mut values = vec![0; array.len()];
                array.as_boolean().values().set_indices().for_each(|row| values[row] = 1);
                Ok(Self::Narrow(Int32Array::new(values.into(), array.nulls().cloned())))
            }
            DataType::UInt32 => Self::new(&cast(array, &DataType::Int64)?),
            DataType::Decimal128(..) => {
                Ok(Self::Wide(array.as_primitive::<Decimal128Type>().unary(|value| value as i64)))
            }
            other if other.is_temporal() => Self::new(&reinterpret(array, storage(other))?),
            _ => Self::new(&cast(array, &DataType::Int32)?),
        }
    }

    /// The least and the greatest value, unless all are NULL.
    pub fn range(&self) -> Option<(i64, i64)> {
        match self {
            Self::Narrow(array) if array.null_count() == 0 => extremes(array.values()),
            Self::Wide(array) if array.null_count() == 0 => extremes(array.values()),
            Self::Narrow(array) => Some((min(array)?.into(), max(array)?.into())),
            Self::Wide(array) => Some((min(array)?, max(array)?)),
        }
    }

    /// Whether the values are sorted, either way, and not all the same.
    pub fn are_in_order(&self) -> bool {
        each!(self, |array| {
            let values = || array.iter().flatten();
            values().is_sorted() != values().rev().is_sorted()
        })
    }
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn extremes<T: Copy + Ord + Into<i64>>(values: &[T]) -> Option<(i64, i64)> {
    let first = *values.first()?;
    let (least, greatest) = values.iter().fold((first, first), |(low, high), &value| (low.min(value), high.max(value)));
    Some((least.into(), greatest.into()))
}

/// An array of a wider integer type as `Int32`, if its values fit.
pub fn narrow(array: &ArrayRef) -> Option<ArrayRef> {
    let Ok(Integers::Wide(wide)) = Integers::new(array) else { return None };
    Some(Arc::new(Int32Array::new(low_halves(wide.values())?.into(), wide.nulls().cloned())))
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn low_halves(values: &[i64]) -> Option<Vec<i32>> {
    let excess = |all: u64, &value: &i64| all | (value as u64).wrapping_add(1 << 31) >> 32;
    (values.iter().fold(0, excess) == 0).then(|| values.iter().map(|&value| value as i32).collect())
}

/// The inverse of [`Integers::new`].
pub fn restore(values: Int64Array, data_type: &DataType) -> Result<ArrayRef, ArrowError> {
    match data_type {
        DataType::Decimal128(..) => {
            let values = values.unary::<_, Decimal128Type>(i128::from);
            Ok(Arc::new(values.with_data_type(data_type.clone())))
        }
        other if other.is_temporal() => reinterpret(&cast(&values, &storage(other))?, other.clone()),
        other => cast(&values, other),
    }
}

/// For the body of [`each`], which is compiled for both widths.
pub fn widen(value: impl Into<i64>) -> i64 {
    value.into()
}

pub fn widest(a: (i64, i64), b: (i64, i64)) -> (i64, i64) {
    (a.0.min(b.0), a.1.max(b.1))
}
