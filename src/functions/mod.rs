//! The functions that our plans call. Users do not see them, but workers must know them.

mod decimal_count;
mod plus;

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, PrimitiveArray};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Decimal256Type, Field, FieldRef, Float64Type, Int64Type,
    IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit,
};
use datafusion::common::cast::{as_decimal128_array, as_float64_array, as_int64_array, as_interval_mdn_array};
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::functions::all_default_functions;
use datafusion::functions_nested::all_default_nested_functions;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
};

pub use self::decimal_count::DecimalCount;
pub use self::plus::{from_ordered_bits, last_where, ordered_bits};

const COUNT_OVERFLOW: &str = "count overflow";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Internal {
    /// Turns a sum of partial counts into a count: 0 for NULL, and an error if it does not fit.
    CheckedCount,
    /// The same, as a `DECIMAL(38, 0)`.
    CheckedWideCount,
    /// True, unless its argument, the number of rows of a scalar subquery, is above 1: that is an error.
    SingleRow,
    /// A `DOUBLE` as an integer, in the same order. Grouping and joining make one value of `0.0` and `-0.0`, which
    /// `1 / x` tells apart; their bits stay two.
    FloatBits,
    /// The inverse of that.
    BitsFloat,
    /// A value moved by an amount, so that comparing with it is comparing a difference. It fails where that is not exact.
    Plus,
    /// An interval in nanoseconds alone, with days of 24 hours and months of 30 days.
    IntervalLength,
}

impl Internal {
    #[cfg(feature = "cluster")]
    pub const ALL: [Self; 7] = [
        Self::CheckedCount,
        Self::CheckedWideCount,
        Self::SingleRow,
        Self::FloatBits,
        Self::BitsFloat,
        Self::Plus,
        Self::IntervalLength,
    ];

    pub fn udf(self) -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::new_from_impl(self))
    }

    pub fn call(self, argument: Expr) -> Expr {
        self.udf().call(vec![argument])
    }

    /// The argument, if `expr` is a call of this function.
    pub fn argument_of(self, expr: &Expr) -> Option<&Expr> {
        let Expr::ScalarFunction(call) = expr else { return None };
        call.args.first().filter(|_| call.func.inner().downcast_ref() == Some(&self))
    }
}

/// The bits of a float of any width.
pub fn float_bits(float: Expr, data_type: &DataType) -> Expr {
    Internal::FloatBits.call(if *data_type == DataType::Float64 { float } else { cast(float, DataType::Float64) })
}

pub fn bits_float(bits: Expr, data_type: &DataType) -> Expr {
    let float = Internal::BitsFloat.call(bits);
    if *data_type == DataType::Float64 { float } else { cast(float, data_type.clone()) }
}

pub fn count_overflow() -> DataFusionError {
    let limit = i64::MAX;
    DataFusionError::Execution(format!(
        "{COUNT_OVERFLOW}: the join has more than {limit} answers, the most that a BIGINT holds; \
         CAST(COUNT(…) AS DECIMAL(38, 0)) is exact up to 38 digits"
    ))
}

pub fn is_count_overflow(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::Execution(message) if message.starts_with(COUNT_OVERFLOW))
}

/// The name of the function, if it is DataFusion's own and not another that a session has registered in its place.
pub fn built_in_name(call: &ScalarFunction) -> Option<&str> {
    static BUILT_IN: LazyLock<Vec<Arc<ScalarUDF>>> =
        LazyLock::new(|| [all_default_functions(), all_default_nested_functions()].concat());
    BUILT_IN.contains(&call.func).then(|| call.name())
}

/// Sums of partial counts, with 0 for NULL, if each is within the range of `fit`.
fn checked<T: ArrowPrimitiveType>(
    sums: &ArrayRef,
    fit: impl Fn(i128) -> Option<T::Native>,
) -> Result<PrimitiveArray<T>> {
    let counts: Option<Vec<_>> = match sums.as_primitive_opt::<Decimal256Type>() {
        Some(sums) => sums.iter().map(|sum| fit(sum.unwrap_or_default().to_i128()?)).collect(),
        None => as_decimal128_array(sums)?.iter().map(|sum| fit(sum.unwrap_or(0))).collect(),
    };
    Ok(PrimitiveArray::new(counts.ok_or_else(count_overflow)?.into(), None))
}

fn length(IntervalMonthDayNano { months, days, nanoseconds }: IntervalMonthDayNano) -> IntervalMonthDayNano {
    let total = (i128::from(months) * 30 + i128::from(days)) * 86_400_000_000_000 + i128::from(nanoseconds);
    IntervalMonthDayNano::new(0, 0, total.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
}

impl ScalarUDFImpl for Internal {
    fn name(&self) -> &str {
        match self {
            Self::CheckedCount => "sharpcq_checked_count",
            Self::CheckedWideCount => "sharpcq_checked_wide_count",
            Self::SingleRow => "sharpcq_single_row",
            Self::FloatBits => "sharpcq_float_bits",
            Self::BitsFloat => "sharpcq_bits_float",
            Self::Plus => "sharpcq_plus",
            Self::IntervalLength => "sharpcq_interval_length",
        }
    }

    fn signature(&self) -> &Signature {
        static ANY: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));
        &ANY
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match self {
            Self::CheckedCount | Self::FloatBits => DataType::Int64,
            Self::CheckedWideCount => DecimalCount::TYPE,
            Self::SingleRow => DataType::Boolean,
            Self::BitsFloat => DataType::Float64,
            Self::Plus => arguments[0].clone(),
            Self::IntervalLength => DataType::Interval(IntervalUnit::MonthDayNano),
        })
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = !matches!(self, Self::CheckedCount | Self::CheckedWideCount | Self::SingleRow);
        let data_type = self.return_type(std::slice::from_ref(args.arg_fields[0].data_type()))?;
        Ok(Arc::new(Field::new(self.name(), data_type, nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[0].to_array(args.number_rows)?;
        let results: ArrayRef = match self {
            Self::CheckedCount => Arc::new(checked::<Int64Type>(&values, |sum| sum.try_into().ok())?),
            Self::CheckedWideCount => {
                let counts = checked::<Decimal128Type>(&values, |sum| (sum < DecimalCount::LIMIT).then_some(sum))?;
                Arc::new(counts.with_data_type(DecimalCount::TYPE))
            }
            Self::SingleRow if as_int64_array(&values)?.iter().any(|rows| rows > Some(1)) => {
                return exec_err!("Scalar subquery returned more than one row");
            }
            Self::SingleRow => Arc::new(BooleanArray::from(vec![true; values.len()])),
            Self::FloatBits => Arc::new(as_float64_array(&values)?.unary::<_, Int64Type>(ordered_bits)),
            Self::BitsFloat => Arc::new(as_int64_array(&values)?.unary::<_, Float64Type>(from_ordered_bits)),
            Self::Plus => plus::plus(&values, &args.args[1].to_array(args.number_rows)?)?,
            Self::IntervalLength => {
                Arc::new(as_interval_mdn_array(&values)?.unary::<_, IntervalMonthDayNanoType>(length))
            }
        };
        Ok(ColumnarValue::Array(results))
    }
}
