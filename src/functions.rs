//! The scalar functions that our plans call. Users do not see them, but workers must know them.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, BooleanArray, Int64Array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Int64Type};
use datafusion::common::cast::{as_decimal128_array, as_float64_array, as_int64_array};
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
};

const COUNT_OVERFLOW: &str = "count overflow";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Internal {
    /// Turns a sum of partial counts into a count: 0 for NULL, and an error if it does not fit.
    CheckedCount,
    /// True, unless its argument, the number of rows of a scalar subquery, is above 1: that is an error.
    SingleRow,
    /// A `DOUBLE` as an integer, in the same order. Grouping and joining make one value of `0.0` and `-0.0`, which
    /// `1 / x` tells apart; their bits stay two.
    FloatBits,
    /// The inverse of that.
    BitsFloat,
}

impl Internal {
    #[cfg(feature = "cluster")]
    pub const ALL: [Self; 4] = [Self::CheckedCount, Self::SingleRow, Self::FloatBits, Self::BitsFloat];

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
        "{COUNT_OVERFLOW}: the join has more than {limit} answers, the most that a BIGINT holds"
    ))
}

pub fn is_count_overflow(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::Execution(message) if message.starts_with(COUNT_OVERFLOW))
}

/// Reverses the order of the negative numbers, which turns that of floats into that of integers, and back.
fn mirror_negatives(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

impl ScalarUDFImpl for Internal {
    fn name(&self) -> &str {
        match self {
            Self::CheckedCount => "sharpcq_checked_count",
            Self::SingleRow => "sharpcq_single_row",
            Self::FloatBits => "sharpcq_float_bits",
            Self::BitsFloat => "sharpcq_bits_float",
        }
    }

    fn signature(&self) -> &Signature {
        static ONE_ARGUMENT: LazyLock<Signature> = LazyLock::new(|| Signature::any(1, Volatility::Immutable));
        &ONE_ARGUMENT
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self {
            Self::CheckedCount | Self::FloatBits => DataType::Int64,
            Self::SingleRow => DataType::Boolean,
            Self::BitsFloat => DataType::Float64,
        })
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = matches!(self, Self::FloatBits | Self::BitsFloat);
        Ok(Arc::new(Field::new(self.name(), self.return_type(&[])?, nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[0].to_array(args.number_rows)?;
        let results: ArrayRef = match self {
            Self::CheckedCount => {
                let count = |sum: Option<i128>| i64::try_from(sum.unwrap_or(0)).map_err(|_| count_overflow());
                Arc::new(Int64Array::from(as_decimal128_array(&values)?.iter().map(count).collect::<Result<Vec<_>>>()?))
            }
            Self::SingleRow if as_int64_array(&values)?.iter().any(|rows| rows > Some(1)) => {
                return exec_err!("Scalar subquery returned more than one row");
            }
            Self::SingleRow => Arc::new(BooleanArray::from(vec![true; values.len()])),
            Self::FloatBits => {
                Arc::new(as_float64_array(&values)?.unary::<_, Int64Type>(|x| mirror_negatives(x.to_bits() as i64)))
            }
            Self::BitsFloat => Arc::new(
                as_int64_array(&values)?.unary::<_, Float64Type>(|x| f64::from_bits(mirror_negatives(x) as u64)),
            ),
        };
        Ok(ColumnarValue::Array(results))
    }
}
