//! Tests that drop the rows of an input as they arrive.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Int64Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, lit};
use sharpcq_core::data::{BitSet, Context, Result};

use super::integers::{Integers, each, restore, widen};
use super::loaded::RawColumn;

/// The most bits that a filter takes for each key, beyond a few.
const BITS_PER_KEY: u64 = 128;
const FREE_BITS: u64 = 1 << 23;

/// The values of an integer column that has been loaded: their range, and unless that is too wide, the very values.
pub struct KeyFilter {
    /// `None` if the column has no value.
    range: Option<(i64, i64)>,
    keys: Option<BitSet>,
}

impl KeyFilter {
    pub fn new(cx: &Context, arrays: &[ArrayRef], range: Option<(i64, i64)>) -> Result<Self> {
        let (first, last) = range.unwrap_or_default();
        let rows: usize = arrays.iter().map(|array| array.len()).sum();
        let fits = last.abs_diff(first) < (BITS_PER_KEY * rows as u64 + FREE_BITS).min(u32::MAX.into());
        let mut keys = if fits { BitSet::new(cx, last.abs_diff(first) as usize + 1).ok() } else { None };
        if let Some(keys) = &mut keys {
            for array in arrays {
                cx.check()?;
                let mut insert = |value: i64| _ = keys.insert(value.wrapping_sub(first) as u32);
                each!(&Integers::new(array)?, |array| match array.null_count() {
                    0 => array.values().iter().for_each(|&value| insert(widen(value))),
                    _ => array.iter().flatten().for_each(|value| insert(widen(value))),
                });
            }
        }
        Ok(Self { range, keys })
    }

    /// Whether each value may be a key. What it says of a NULL does not matter.
    pub fn test(&self, array: &ArrayRef) -> Result<BooleanBuffer> {
        let Some((first, last)) = self.range else { return Ok(BooleanBuffer::new_unset(array.len())) };
        let width = last.abs_diff(first);
        Ok(each!(&Integers::new(array)?, |array| {
            let values = &array.values()[..];
            let offset = |row: usize| widen(values[row]).wrapping_sub(first) as u64;
            match &self.keys {
                Some(keys) => BooleanBuffer::collect_bool(values.len(), |row| {
                    (offset(row) <= width) & keys.contains(offset(row).min(width) as u32)
                }),
                None => BooleanBuffer::collect_bool(values.len(), |row| offset(row) <= width),
            }
        }))
    }
}

/// A condition that `column` is within the ranges of all `keys`, for a scan to skip row groups by.
pub fn range_condition(
    column: &Arc<dyn PhysicalExpr>,
    data_type: &DataType,
    keys: &[&RawColumn],
) -> Result<Arc<dyn PhysicalExpr>> {
    let Some(ranges) = keys.iter().map(|keys| keys.range).collect::<Option<Vec<_>>>() else { return Ok(lit(false)) };
    let Some((first, last)) = ranges.into_iter().reduce(|a, b| (a.0.max(b.0), a.1.min(b.1))) else {
        return Ok(lit(true));
    };
    let bounds = restore(Int64Array::from(vec![first, last]), data_type)?;
    let bound = |op, position| -> Result<Arc<dyn PhysicalExpr>> {
        Ok(Arc::new(BinaryExpr::new(Arc::clone(column), op, lit(ScalarValue::try_from_array(&bounds, position)?))))
    };
    Ok(Arc::new(BinaryExpr::new(bound(Operator::GtEq, 0)?, Operator::And, bound(Operator::LtEq, 1)?)))
}
