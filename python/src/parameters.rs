//! Python values as the parameters of a statement.

use std::collections::BTreeMap;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Utc};
use datafusion::arrow::datatypes::{DataType, Date32Type};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::type_coercion::binary::type_union_resolution;
use itertools::Itertools;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDate, PyDateTime, PyDelta, PyFloat, PyInt, PyList, PyString, PyTime, PyTuple,
};
use sharpcq_cli::Parameters;

use crate::errors::{UsageError, exception};

/// The most digits of a decimal, and the most lists within lists.
const DIGITS: u8 = 38;
const DEPTH: usize = 16;

pub type Given<'py> = BTreeMap<String, Bound<'py, PyAny>>;

pub fn parameters(given: Given<'_>) -> PyResult<Parameters> {
    let convert = |(name, value): (String, Bound<'_, PyAny>)| match scalar(&value, 0) {
        Ok(value) => Ok((name, value)),
        Err(error) => Err(UsageError::new_err(format!("the parameter ${name}: {}", error.value(value.py())))),
    };
    given.into_iter().map(convert).try_collect().map(Parameters)
}

fn scalar(value: &Bound<'_, PyAny>, depth: usize) -> PyResult<ScalarValue> {
    let is_a = |module: &str, class: &str| value.is_instance(&value.py().import(module)?.getattr(class)?);
    Ok(if value.is_none() || value.get_type().name()? == "NAType" {
        ScalarValue::Null
    } else if value.is_instance_of::<PyBool>() {
        value.extract::<bool>()?.into()
    } else if value.is_instance_of::<PyInt>() {
        value.extract::<i64>().map(Into::into).or_else(|_| decimal(value.str()?.to_cow()?.as_ref()))?
    } else if value.is_instance_of::<PyFloat>() {
        value.extract::<f64>()?.into()
    } else if value.is_instance_of::<PyString>() {
        value.extract::<String>()?.into()
    } else if value.is_instance_of::<PyBytes>() || value.is_instance_of::<PyByteArray>() {
        ScalarValue::Binary(Some(value.extract()?))
    } else if value.is_instance_of::<PyDateTime>() {
        timestamp(value)?
    } else if value.is_instance_of::<PyDate>() {
        ScalarValue::Date32(Some(Date32Type::from_naive_date(value.extract::<NaiveDate>()?)))
    } else if value.is_instance_of::<PyTime>() {
        ScalarValue::Time64Nanosecond((value.extract::<NaiveTime>()? - NaiveTime::MIN).num_nanoseconds())
    } else if value.is_instance_of::<PyDelta>() {
        let length = value.extract::<TimeDelta>()?;
        let rest = (length - TimeDelta::days(length.num_days())).num_nanoseconds().unwrap_or(0);
        ScalarValue::new_interval_mdn(0, length.num_days() as i32, rest)
    } else if depth == DEPTH {
        return Err(UsageError::new_err(format!("lists are nested more than {DEPTH} deep")));
    } else if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() {
        list(value.try_iter()?.map(|item| scalar(&item?, depth + 1)).try_collect()?)?
    } else if is_a("decimal", "Decimal")? {
        decimal(&value.call_method1("__format__", ("f",))?.extract::<String>()?)?
    } else if is_a("uuid", "UUID")? {
        value.to_string().into()
    } else if value.hasattr("dtype")? && value.hasattr("tolist")? {
        // NumPy gives a time in nanoseconds as a plain integer.
        let unit = match &value.getattr("dtype")?.getattr("kind")?.to_string()[..] {
            "M" => value.call_method1("astype", ("datetime64[us]",))?,
            "m" => value.call_method1("astype", ("timedelta64[us]",))?,
            _ => value.clone(),
        };
        scalar(&unit.call_method0("tolist")?, depth + 1)?
    } else {
        return Err(UsageError::new_err(format!("SQL has no value of the type {}", value.get_type().name()?)));
    })
}

fn timestamp(value: &Bound<'_, PyAny>) -> PyResult<ScalarValue> {
    // pandas has a missing time, which differs from itself, and nanoseconds.
    if value.ne(value)? {
        return Ok(ScalarValue::Null);
    }
    let (time, zone) = if value.call_method0("utcoffset")?.is_none() {
        (value.extract::<NaiveDateTime>()?.and_utc(), None)
    } else {
        (value.call_method1("astimezone", (Utc,))?.extract::<DateTime<Utc>>()?, Some("UTC".into()))
    };
    Ok(match value.getattr_opt("nanosecond")?.map(|own| own.extract::<i64>()).transpose()? {
        Some(rest @ 1..) => ScalarValue::TimestampNanosecond(time.timestamp_nanos_opt().map(|own| own + rest), zone),
        _ => ScalarValue::TimestampMicrosecond(Some(time.timestamp_micros()), zone),
    })
}

fn decimal(text: &str) -> PyResult<ScalarValue> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = (whole.trim_start_matches(['-', '0']).len() + fraction.len()).max(1);
    match format!("{whole}{fraction}").parse() {
        Ok(value) if digits <= DIGITS.into() => {
            Ok(ScalarValue::Decimal128(Some(value), digits as u8, fraction.len() as i8))
        }
        _ => Err(UsageError::new_err(format!("a number must be finite, with at most {DIGITS} digits"))),
    }
}

fn list(items: Vec<ScalarValue>) -> PyResult<ScalarValue> {
    let types = items.iter().map(ScalarValue::data_type).filter(|own| !own.is_null()).unique().collect_vec();
    let common = match &types[..] {
        [] => Some(DataType::Null),
        [only] => Some(only.clone()),
        several => type_union_resolution(several).filter(|_| !several.iter().any(DataType::is_string)),
    };
    let common = common.ok_or_else(|| UsageError::new_err("the items of a list must be of one type"))?;
    let items: Vec<_> = items.iter().map(|item| item.cast_to(&common)).try_collect().map_err(exception)?;
    Ok(ScalarValue::List(ScalarValue::new_list_nullable(&items, &common)))
}
