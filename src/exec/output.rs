//! Weights and codes as Arrow arrays, in both directions.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array, RecordBatch, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, SchemaRef};

use super::dictionary::Dictionary;
use super::encode::Database;
use crate::engine::{Buffer, Chunk, Context, Count, Extreme, Result, Total, Weight};
use crate::plan::{Slot, Task};
use crate::query::{Measure, Role};
use crate::recognize::{COUNT_TYPE, count_overflow};

/// The measured variable of a task.
#[derive(Clone, Copy)]
pub struct Measured<'a> {
    pub measure: Measure,
    pub dictionary: &'a Dictionary,
    /// The type of the output column.
    pub data_type: &'a DataType,
}

/// A semiring whose weights come from, and go to, the values of a column.
pub trait Aggregate: Weight {
    /// The weight of one answer in which the measured variable has each of `codes`.
    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()>;
    fn to_values(measured: Measured, weights: &[Self]) -> Result<ArrayRef>;
    fn count(self) -> Count;
}

/// As a measure, a count is that of a multiplier: a variable whose value is a number of answers.
impl Aggregate for Count {
    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        let counts = measured.dictionary.decode(codes, &DataType::Decimal128(38, 0))?;
        let counts = counts.as_primitive::<Decimal128Type>().iter();
        weights.extend(counts.map(|count| Count(count.map_or(0, |count| u64::try_from(count).unwrap_or(u64::MAX)))))
    }

    fn to_values(_: Measured, weights: &[Self]) -> Result<ArrayRef> {
        Ok(counts(weights, false))
    }

    fn count(self) -> Count {
        self
    }
}

impl Aggregate for Total<i128> {
    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        let wide = if measured.data_type.is_decimal() { measured.data_type } else { &DataType::Decimal128(38, 0) };
        let values = measured.dictionary.decode(codes, wide)?;
        weights.extend(values.as_primitive::<Decimal128Type>().values().iter().map(|&sum| Self { sum, ..Self::ONE }))
    }

    fn to_values(measured: Measured, weights: &[Self]) -> Result<ArrayRef> {
        let sums = exact_sums(weights)?;
        Ok(match measured.data_type {
            DataType::Int64 => Arc::new(Int64Array::from_iter_values(sums.map(|sum| sum as i64))),
            DataType::UInt64 => Arc::new(UInt64Array::from_iter_values(sums.map(|sum| sum as u64))),
            decimal => Arc::new(Decimal128Array::from_iter_values(sums).with_data_type(decimal.clone())),
        })
    }

    fn count(self) -> Count {
        self.count
    }
}

impl Aggregate for Total<f64> {
    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        let values = measured.dictionary.decode(codes, &DataType::Float64)?;
        weights.extend(values.as_primitive::<Float64Type>().values().iter().map(|&sum| Self { sum, ..Self::ONE }))
    }

    fn to_values(_: Measured, weights: &[Self]) -> Result<ArrayRef> {
        Ok(Arc::new(Float64Array::from_iter_values(exact_sums(weights)?)))
    }

    fn count(self) -> Count {
        self.count
    }
}

fn exact_sums<T: Copy>(weights: &[Total<T>]) -> Result<impl Iterator<Item = T>> {
    match weights.iter().any(|weight| weight.count.0 == u64::MAX) {
        true => Err(count_overflow().into()),
        false => Ok(weights.iter().map(|weight| weight.sum)),
    }
}

/// Codes ascend with their values, so a rank is a code, counted from the far end for a minimum.
impl Aggregate for Extreme {
    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        weights.extend(codes.iter().map(|&code| Extreme(mirror(measured, code) + 1)))
    }

    fn to_values(measured: Measured, weights: &[Self]) -> Result<ArrayRef> {
        let codes: Vec<u32> = weights.iter().map(|weight| mirror(measured, weight.0 - 1)).collect();
        measured.dictionary.decode(&codes, measured.data_type)
    }

    fn count(self) -> Count {
        Count::ONE
    }
}

fn mirror(measured: Measured, code: u32) -> u32 {
    if matches!(measured.measure, Measure::Min(_)) { measured.dictionary.len() as u32 - code } else { code }
}

/// The weight of each code of the measured variable.
pub fn weights<W: Aggregate>(cx: &Context, measured: Measured) -> Result<Buffer<W>> {
    let mut weights = Buffer::with_capacity(cx, measured.dictionary.len())?;
    cx.strides(0..measured.dictionary.len(), |codes| {
        W::from_codes(measured, &codes.map(|code| code as u32).collect::<Vec<_>>(), &mut weights)
    })?;
    Ok(weights)
}

fn counts<W: Aggregate>(weights: &[W], negated: bool) -> ArrayRef {
    let counts = weights.iter().map(|weight| i128::from(weight.count().0) * if negated { -1 } else { 1 });
    Arc::new(Decimal128Array::from_iter_values(counts).with_data_type(COUNT_TYPE))
}

pub struct Output<'a> {
    pub schema: &'a SchemaRef,
    pub task: &'a Task,
    pub database: &'a Database<'a>,
}

impl<'a> Output<'a> {
    pub fn measured(&self) -> Option<Measured<'a>> {
        let (query, column) = (&self.task.query, self.task.slots.iter().position(|slot| *slot == Slot::Value)?);
        let dictionary = self.database.dictionary(query, query.measure.var()?);
        Some(Measured { measure: query.measure, dictionary, data_type: self.schema.field(column).data_type() })
    }

    /// The rows `rows` of `chunk`.
    pub fn batch<W: Aggregate>(&self, chunk: &Chunk<W>, rows: std::ops::Range<usize>) -> Result<RecordBatch> {
        let (query, weights) = (&self.task.query, &chunk.weights[rows.clone()]);
        let group = query.with_role(Role::Group);
        self.assemble(rows.len(), |slot, data_type| {
            Ok(match slot {
                Slot::Var(var) => {
                    let codes = &chunk.columns[group.iter().take_while(|&other| other < var).count()];
                    Some(self.database.dictionary(query, var).decode(&codes[rows.clone()], data_type)?)
                }
                // A saturated count would be subtracted as if it were exact. The union has at least as many answers.
                Slot::Count { negated: true } if weights.iter().any(|weight| weight.count().0 == u64::MAX) => {
                    return Err(count_overflow().into());
                }
                Slot::Count { negated } => Some(counts(weights, negated)),
                Slot::Value => self.measured().map(|measured| W::to_values(measured, weights)).transpose()?,
                Slot::Null | Slot::GroupingId(_) => None,
            })
        })
    }

    /// The row of a task that has neither group variables nor answers.
    pub fn empty_group(&self) -> Result<RecordBatch> {
        self.assemble(1, |_, _| Ok(None))
    }

    fn assemble(
        &self,
        len: usize,
        column: impl Fn(Slot, &DataType) -> Result<Option<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let columns = self.task.slots.iter().zip(self.schema.fields()).map(|(&slot, field)| match slot {
            Slot::GroupingId(id) => Ok(cast(&UInt64Array::from_value(id, len), field.data_type())?),
            _ => Ok(column(slot, field.data_type())?.unwrap_or_else(|| new_null_array(field.data_type(), len))),
        });
        Ok(RecordBatch::try_new(Arc::clone(self.schema), columns.collect::<Result<_>>()?)?)
    }
}
