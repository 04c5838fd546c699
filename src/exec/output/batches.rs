//! Weights and codes as Arrow arrays, in both directions.

use std::collections::BTreeMap;
use std::convert::identity;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, Decimal128Array, Decimal256Array, PrimitiveArray, RecordBatch, UInt64Array, new_null_array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Float64Type, Int64Type, SchemaRef, UInt64Type, i256,
};
use sharpcq_core::data::{Buffer, Chunk, Context, Count, Extreme, NULL, Result, Total, Weight, WideCount};
use sharpcq_core::query::{Measure, Role, VarId};

use crate::exec::encode::{Database, Dictionary};
use crate::exec::load::reinterpret;
use crate::functions::count_overflow;
use crate::plan::{COUNT_TYPE, Slot, Task, WIDE_COUNT_TYPE};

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
    /// The measure of each weight, which is NULL for no answers.
    fn to_values(measured: Measured, weights: &[Self]) -> Result<ArrayRef>;
    fn count(self) -> WideCount;

    /// Gives each weight the sum of the rows that it stands for, which is at its place in `sums`.
    fn set_sums(_weights: &mut [Self], _sums: &ArrayRef, _places: &[u32]) {}
}

/// As a measure, a count is that of a multiplier: a variable whose value is a number of answers.
impl Aggregate for Count {
    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        let counts = measured.dictionary.decode(codes, &DataType::Decimal128(38, 0))?;
        let counts = counts.as_primitive::<Decimal128Type>().iter();
        weights.extend(counts.map(|count| Count(count.map_or(0, |count| u64::try_from(count).unwrap_or(u64::MAX)))))
    }

    fn to_values(_: Measured, weights: &[Self]) -> Result<ArrayRef> {
        counts(weights, 1, &COUNT_TYPE)
    }

    fn count(self) -> WideCount {
        self.into()
    }
}

impl Aggregate for WideCount {
    fn from_codes(_: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        weights.extend(codes.iter().map(|_| Self::ONE))
    }

    fn to_values(_: Measured, weights: &[Self]) -> Result<ArrayRef> {
        counts(weights, 1, &WIDE_COUNT_TYPE)
    }

    fn count(self) -> WideCount {
        self
    }
}

/// Unsigned sums wrap to the same bits as signed ones.
impl Aggregate for Total<i64> {
    fn set_sums(weights: &mut [Self], sums: &ArrayRef, places: &[u32]) {
        match sums.data_type() {
            DataType::UInt64 => set_sums::<UInt64Type, _>(weights, sums, places, |sum| sum as i64),
            _ => set_sums::<Int64Type, _>(weights, sums, places, identity),
        }
    }

    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        let values = measured.dictionary.decode(codes, measured.data_type)?;
        let values = reinterpret(&values, DataType::Int64)?;
        weights.extend(values.as_primitive::<Int64Type>().values().iter().map(|&sum| Self { sum, ..Self::ONE }))
    }

    fn to_values(measured: Measured, weights: &[Self]) -> Result<ArrayRef> {
        Ok(reinterpret(&exact_sums::<Int64Type>(weights)?, measured.data_type.clone())?)
    }

    fn count(self) -> WideCount {
        self.count.into()
    }
}

impl Aggregate for Total<i128> {
    fn set_sums(weights: &mut [Self], sums: &ArrayRef, places: &[u32]) {
        match sums.data_type() {
            DataType::Int64 => set_sums::<Int64Type, _>(weights, sums, places, i128::from),
            _ => set_sums::<Decimal128Type, _>(weights, sums, places, identity),
        }
    }

    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        let values = measured.dictionary.decode(codes, measured.data_type)?;
        weights.extend(values.as_primitive::<Decimal128Type>().values().iter().map(|&sum| Self { sum, ..Self::ONE }))
    }

    fn to_values(measured: Measured, weights: &[Self]) -> Result<ArrayRef> {
        Ok(Arc::new(exact_sums::<Decimal128Type>(weights)?.with_data_type(measured.data_type.clone())))
    }

    fn count(self) -> WideCount {
        self.count.into()
    }
}

impl Aggregate for Total<f64> {
    fn set_sums(weights: &mut [Self], sums: &ArrayRef, places: &[u32]) {
        set_sums::<Float64Type, _>(weights, sums, places, identity);
    }

    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        let values = measured.dictionary.decode(codes, &DataType::Float64)?;
        weights.extend(values.as_primitive::<Float64Type>().values().iter().map(|&sum| Self { sum, ..Self::ONE }))
    }

    fn to_values(_: Measured, weights: &[Self]) -> Result<ArrayRef> {
        Ok(Arc::new(exact_sums::<Float64Type>(weights)?))
    }

    fn count(self) -> WideCount {
        self.count.into()
    }
}

fn set_sums<T: ArrowPrimitiveType, S>(
    weights: &mut [Total<S>],
    sums: &ArrayRef,
    places: &[u32],
    convert: impl Fn(T::Native) -> S,
) {
    let sums = sums.as_primitive::<T>().values();
    weights.iter_mut().zip(places).for_each(|(weight, &place)| weight.sum = convert(sums[place as usize]));
}

fn exact_sums<T: ArrowPrimitiveType>(weights: &[Total<T::Native>]) -> Result<PrimitiveArray<T>> {
    if weights.iter().any(|weight| weight.count.0 == u64::MAX) {
        return Err(count_overflow().into());
    }
    let present = BooleanBuffer::collect_bool(weights.len(), |group| !weights[group].count.is_zero());
    Ok(PrimitiveArray::new(weights.iter().map(|weight| weight.sum).collect(), Some(present.into())))
}

/// Codes ascend with their values, so a rank is a code, counted from the far end for a minimum.
impl Aggregate for Extreme {
    fn from_codes(measured: Measured, codes: &[u32], weights: &mut Buffer<Self>) -> Result<()> {
        weights.extend(codes.iter().map(|&code| Extreme(mirror(measured, code) + 1)))
    }

    fn to_values(measured: Measured, weights: &[Self]) -> Result<ArrayRef> {
        let code = |weight: &Self| if weight.is_zero() { NULL } else { mirror(measured, weight.0 - 1) };
        let codes: Vec<u32> = weights.iter().map(code).collect();
        measured.dictionary.decode(&codes, measured.data_type)
    }

    fn count(self) -> WideCount {
        WideCount::ONE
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

/// A narrow count that has saturated is an overflow whatever is added to it, and one that is subtracted is an error here.
fn counts<W: Aggregate>(weights: &[W], coefficient: i8, data_type: &DataType) -> Result<ArrayRef> {
    let (counts, is_wide) = (weights.iter().map(|weight| weight.count().0), *data_type == WIDE_COUNT_TYPE);
    let most = if is_wide { u128::MAX } else { u64::MAX.into() };
    if (is_wide || coefficient < 0) && counts.clone().any(|count| count >= most) {
        return Err(count_overflow().into());
    }
    Ok(if is_wide {
        let counts = counts.map(|count| i256::from_parts(count, 0).wrapping_mul(i64::from(coefficient).into()));
        Arc::new(Decimal256Array::from_iter_values(counts).with_data_type(WIDE_COUNT_TYPE))
    } else {
        let counts = counts.map(|count| count.min(most) as i128 * i128::from(coefficient));
        Arc::new(Decimal128Array::from_iter_values(counts).with_data_type(COUNT_TYPE))
    })
}

#[derive(Clone, Copy)]
pub struct Output<'a> {
    pub schema: &'a SchemaRef,
    pub task: &'a Task,
    pub database: &'a Database<'a>,
}

/// Some columns of the output, with their positions.
type Placed = Vec<(usize, ArrayRef)>;

impl<'a> Output<'a> {
    pub fn measured(&self) -> Option<Measured<'a>> {
        let (query, column) = (&self.task.query, self.task.slots.iter().position(|slot| *slot == Slot::Value)?);
        let dictionary = self.dictionary(query.measure.var()?);
        Some(Measured { measure: query.measure, dictionary, data_type: self.schema.field(column).data_type() })
    }

    /// Whether the count must be exact beyond 64 bits.
    pub fn is_wide(&self) -> bool {
        let mut columns = self.task.slots.iter().zip(self.schema.fields());
        columns.any(|(slot, field)| matches!(slot, Slot::Count { .. }) && *field.data_type() == WIDE_COUNT_TYPE)
    }

    pub fn dictionary(&self, var: VarId) -> &'a Dictionary {
        self.database.dictionary(&self.task.query, var)
    }

    /// The column of `chunk` for a group variable.
    pub fn codes<'c, W>(&self, chunk: &'c Chunk<W>, var: VarId) -> &'c [u32] {
        &chunk.columns[self.task.query.with_role(Role::Group).iter().take_while(|&other| other < var).count()]
    }

    /// The rows `rows` of `chunk`.
    pub fn batch<W: Aggregate>(&self, chunk: &Chunk<W>, rows: Range<usize>) -> Result<RecordBatch> {
        let mut columns = self.keys(self.task.keys().map(|(_, var)| &self.codes(chunk, var)[rows.clone()]))?;
        columns.extend(self.results(&chunk.weights[rows.clone()])?);
        self.assemble(rows.len(), columns)
    }

    /// The values of the task's keys, given the codes of each.
    pub fn keys<'c>(&self, codes: impl Iterator<Item = &'c [u32]>) -> Result<Placed> {
        let decode = |((column, var), codes)| {
            Ok((column, self.dictionary(var).decode(codes, self.schema.field(column).data_type())?))
        };
        self.task.keys().zip(codes).map(decode).collect()
    }

    /// The count and the measure of groups with these weights.
    pub fn results<W: Aggregate>(&self, weights: &[W]) -> Result<Placed> {
        let mut columns = vec![];
        for (column, slot) in self.task.slots.iter().enumerate() {
            match (*slot, self.measured()) {
                (Slot::Count { coefficient }, _) => {
                    columns.push((column, counts(weights, coefficient, self.schema.field(column).data_type())?));
                }
                (Slot::Value, Some(measured)) => columns.push((column, W::to_values(measured, weights)?)),
                _ => {}
            }
        }
        Ok(columns)
    }

    /// A batch of `len` rows, with NULL in the columns that are neither given nor constant.
    pub fn assemble(&self, len: usize, given: Placed) -> Result<RecordBatch> {
        let mut given: BTreeMap<usize, ArrayRef> = given.into_iter().collect();
        let columns = self.schema.fields().iter().enumerate().map(|(column, field)| match self.task.slots[column] {
            Slot::GroupingId(id) => Ok(cast(&UInt64Array::from_value(id, len), field.data_type())?),
            _ => Ok(given.remove(&column).unwrap_or_else(|| new_null_array(field.data_type(), len))),
        });
        Ok(RecordBatch::try_new(Arc::clone(self.schema), columns.collect::<Result<_>>()?)?)
    }
}
