//! Arrow values as Python objects, without PyArrow.

use chrono::TimeDelta;
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, DurationMicrosecondType, FieldRef, Float64Type, Int64Type, IntervalMonthDayNanoType,
    IntervalUnit, Time64MicrosecondType, TimeUnit, TimestampMicrosecondType, UInt64Type,
};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use itertools::Itertools;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyTuple};

use crate::errors::{DataError, exception};

/// A `timedelta` has no months.
const DAYS_IN_MONTH: i64 = 30;

type Objects<'py> = Vec<Bound<'py, PyAny>>;

pub fn tuples<'py>(py: Python<'py>, batch: &RecordBatch) -> PyResult<Vec<Bound<'py, PyTuple>>> {
    let convert = |(field, array): (&FieldRef, &ArrayRef)| {
        objects(py, array).map_err(|error| {
            let (name, why) = (field.name(), error.value(py));
            DataError::new_err(format!("the column {name} has no form in Python: {why}; use to_arrow, or a cast"))
        })
    };
    let columns: Vec<_> = batch.schema_ref().fields().iter().zip(batch.columns()).map(convert).try_collect()?;
    (0..batch.num_rows()).map(|row| PyTuple::new(py, columns.iter().map(|column| &column[row]))).collect()
}

/// The values of `array` as the shell prints them, and `None` for a NULL.
pub fn texts(array: &dyn Array) -> PyResult<Vec<Option<String>>> {
    let options = FormatOptions::new().with_null("NULL");
    let (text, nulls) = (ArrayFormatter::try_new(array, &options).map_err(exception)?, array.logical_nulls());
    let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    Ok((0..array.len()).map(|row| is_valid(row).then(|| text.value(row).to_string())).collect())
}

fn objects<'py>(py: Python<'py>, array: &dyn Array) -> PyResult<Objects<'py>> {
    let as_type = |data_type: DataType| {
        cast_with_options(array, &data_type, &CastOptions { safe: false, ..Default::default() }).map_err(exception)
    };
    let micro = TimeUnit::Microsecond;
    match array.data_type() {
        DataType::Boolean => all(py, array.as_boolean()),
        DataType::UInt64 => all(py, array.as_primitive::<UInt64Type>()),
        own if own.is_integer() => all(py, as_type(DataType::Int64)?.as_primitive::<Int64Type>()),
        own if own.is_floating() => all(py, as_type(DataType::Float64)?.as_primitive::<Float64Type>()),
        own if own.is_string() => all(py, as_type(DataType::Utf8View)?.as_string_view()),
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
            all(py, as_type(DataType::LargeBinary)?.as_binary::<i64>())
        }
        own if own.is_numeric() => {
            let (class, texts) = (py.import("decimal")?.getattr("Decimal")?, texts(array)?);
            valid(py, array, |row| class.call1((&texts[row],)))
        }
        DataType::Date32 | DataType::Date64 => {
            let dates = as_type(DataType::Date32)?;
            valid(py, array, |row| in_range(dates.as_primitive::<Date32Type>().value_as_date(row)))
        }
        DataType::Time32(_) | DataType::Time64(_) => {
            let times = as_type(DataType::Time64(micro))?;
            valid(py, array, |row| in_range(times.as_primitive::<Time64MicrosecondType>().value_as_time(row)))
        }
        DataType::Timestamp(_, zone) => {
            let times = as_type(DataType::Timestamp(micro, zone.clone()))?;
            let times = times.as_primitive::<TimestampMicrosecondType>();
            match zone.as_deref().map(str::parse::<Tz>).transpose().map_err(exception)? {
                None => valid(py, array, |row| in_range(times.value_as_datetime(row))),
                Some(zone) => valid(py, array, |row| {
                    in_range(times.value_as_datetime_with_tz(row, zone).map(|time| time.fixed_offset()))
                }),
            }
        }
        DataType::Duration(_) => {
            let lengths = as_type(DataType::Duration(micro))?;
            all(
                py,
                lengths.as_primitive::<DurationMicrosecondType>().iter().map(|own| own.map(TimeDelta::microseconds)),
            )
        }
        DataType::Interval(_) => {
            let lengths = as_type(DataType::Interval(IntervalUnit::MonthDayNano))?;
            valid(py, array, |row| {
                let own = lengths.as_primitive::<IntervalMonthDayNanoType>().value(row);
                let days = TimeDelta::try_days(DAYS_IN_MONTH * i64::from(own.months) + i64::from(own.days));
                in_range(days.and_then(|days| days.checked_add(&TimeDelta::nanoseconds(own.nanoseconds))))
            })
        }
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::ListView(item)
        | DataType::LargeListView(item)
        | DataType::FixedSizeList(item, _) => {
            let lists = as_type(DataType::LargeList(item.clone()))?;
            valid(py, array, |row| objects(py, &lists.as_list::<i64>().value(row)))
        }
        DataType::Struct(fields) => {
            let columns: Vec<_> = array.as_struct().columns().iter().map(|own| objects(py, own)).try_collect()?;
            let entries = |row: usize| fields.iter().zip(&columns).map(move |(field, own)| (field.name(), &own[row]));
            valid(py, array, |row| entries(row).into_py_dict(py))
        }
        DataType::Map(..) => valid(py, array, |row| {
            let entries = array.as_map().value(row);
            objects(py, entries.column(0))?.into_iter().zip(objects(py, entries.column(1))?).into_py_dict(py)
        }),
        DataType::Dictionary(_, values) => objects(py, &as_type(values.as_ref().clone())?),
        DataType::RunEndEncoded(_, values) => objects(py, &as_type(values.data_type().clone())?),
        _ => all(py, texts(array)?),
    }
}

fn all<'py>(py: Python<'py>, values: impl IntoIterator<Item: IntoPyObject<'py>>) -> PyResult<Objects<'py>> {
    values.into_iter().map(|value| value.into_bound_py_any(py)).collect()
}

/// The `value` of each row of `array` that is not NULL.
fn valid<'py, T: IntoPyObject<'py>>(
    py: Python<'py>,
    array: &dyn Array,
    value: impl Fn(usize) -> PyResult<T>,
) -> PyResult<Objects<'py>> {
    (0..array.len()).map(|row| array.is_valid(row).then(|| value(row)).transpose()?.into_bound_py_any(py)).collect()
}

fn in_range<T>(value: Option<T>) -> PyResult<T> {
    value.ok_or_else(|| DataError::new_err("a value is out of range"))
}
