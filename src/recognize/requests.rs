//! What an aggregate function asks of the join, and how its result is read off the rows that come back.
//!
//! ```sql
//! COUNT(DISTINCT p.id) FILTER (WHERE p.score > 0)  -- count the values of p.id, under one more condition
//! SUM(p.score)                                     -- weigh each row by p.score
//! ARRAY_AGG(DISTINCT p.tag)                        -- stream the distinct tags to DataFusion's ARRAY_AGG
//! SUM(p.score / b.points)                          -- stream the distinct pairs, each with its number of rows
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Column;
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams, Sort};
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, cast};
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::expressions;
use itertools::Itertools;
use sharpcq_core::query::{Measure, VarId};

use super::declined::{Result, decline};
use super::expr::{as_guarded, as_tuple, guarded, with_one_zero};
use super::finish::Merge;
use super::joins::{Failures, Flattener, Floats};
use super::task::over_values;
use crate::functions::{DecimalCount, float_bits};
use crate::plan::{COUNT_TYPE, WIDE_COUNT_TYPE};

/// Built-in aggregates, besides MIN and MAX, whose result does not depend on duplicates.
const IGNORE_DUPLICATES: &[&str] = &["approx_distinct", "bit_and", "bit_or", "bool_and", "bool_or"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    Other,
}

impl Function {
    pub fn of(function: &AggregateUDF) -> Self {
        let (own, built_in) = match function.name() {
            "count" => (Self::Count, count_udaf()),
            DecimalCount::NAME => (Self::Count, DecimalCount::udaf()),
            "sum" => (Self::Sum, sum_udaf()),
            "avg" => (Self::Avg, avg_udaf()),
            "min" => (Self::Min, min_udaf()),
            "max" => (Self::Max, max_udaf()),
            _ => return Self::Other,
        };
        if *function == *built_in { own } else { Self::Other }
    }
}

/// What to compute for each group, over one branch of the input.
#[derive(Clone, Default, PartialEq)]
pub struct Request {
    /// Whether every row of the join counts, as opposed to every combination of `counted`.
    pub weighted: bool,
    pub counted: Vec<Expr>,
    pub required: Vec<Expr>,
    /// Output columns, and their values, by which the groups are split further.
    pub streamed: Vec<(usize, Expr)>,
    pub measure: Option<(Measure, Expr)>,
    /// The rows that the branch wants absent, and that this term wants present.
    pub present: Vec<usize>,
}

/// The columns of the rows that all tasks give.
#[derive(Default)]
pub struct OutputColumns {
    pub fields: Vec<Field>,
}

impl OutputColumns {
    pub fn add(&mut self, prefix: &str, data_type: DataType) -> usize {
        self.fields.push(Field::new(format!("{prefix}{}", self.fields.len()), data_type, true));
        self.fields.len() - 1
    }

    pub fn get(&self, column: usize) -> Expr {
        Expr::Column(Column::new_unqualified(self.fields[column].name()))
    }

    /// Rewrites `expr` over new columns, one for each of its largest parts that is a value.
    pub fn stream(&mut self, flattener: &Flattener, expr: &Expr, streamed: &mut Vec<(usize, Expr)>) -> Result<Expr> {
        over_values(flattener, expr, &mut |value| {
            let column = self.add("value", value.get_type(flattener.schema()).unwrap_or(DataType::Null));
            streamed.push((column, value.clone()));
            self.get(column)
        })
    }
}

/// An aggregate function, read over one branch.
pub struct Reading {
    pub request: Request,
    /// The columns for the count, and for the measure if there is one.
    pub count: usize,
    pub value: Option<usize>,
    pub merge: Merge,
    /// Whether the merge adds up counts or sums, so that no answer may arrive twice.
    pub additive: bool,
}

impl Flattener {
    /// Other databases have no wider decimals.
    pub fn count_type(&self, is_wide: bool) -> DataType {
        if is_wide && self.floats == Floats::Bits { WIDE_COUNT_TYPE } else { COUNT_TYPE }
    }
}

/// Reads `call`, whose arguments are over the leaves. With `split`, the rows of one group come in several parts, which
/// may share values.
pub fn read(
    flattener: &Flattener,
    call: &AggregateFunction,
    result: &DataType,
    split: bool,
    columns: &mut OutputColumns,
) -> Result<Reading> {
    let (function, params) = (Function::of(&call.func), &call.params);
    let mut request = Request::default();
    let is_wide = function == Function::Count && (result.is_decimal() || flattener.has_absences);
    let count = columns.add("count", flattener.count_type(is_wide));
    let own_row = columns.get(count).is_not_null();
    let mut filter = None;
    match params.filter.as_deref() {
        Some(condition) if flattener.is_total(condition) => request.required.push(condition.clone()),
        Some(condition) => {
            filter = Some(guarded(own_row.clone(), columns.stream(flattener, condition, &mut request.streamed)?))
        }
        None => {}
    }
    let split = split || filter.is_some();
    let argument = params.args.first().filter(|_| params.args.len() == 1);
    let data_type =
        argument.map(|argument| argument.get_type(flattener.schema())).transpose()?.unwrap_or(DataType::Null);
    let value_of = |argument: &Expr| Some(unguard(flattener, argument)).filter(|(_, value)| flattener.is_value(value));
    let (weight, mut value, mut additive) = (columns.get(count), None, true);

    let merge = match (function, params.distinct, argument) {
        (Function::Count, true, Some(argument)) if !split && counted(flattener, argument).is_some() => {
            let (conditions, values) = counted(flattener, argument).unwrap_or_default();
            request.required.extend(conditions);
            request.counted = values;
            Merge::Count { weight, filter }
        }
        (Function::Min | Function::Max, _, Some(argument))
            if !data_type.is_nested() && value_of(argument).is_some() =>
        {
            let (conditions, mut argument) = unguard(flattener, argument);
            let as_bits = data_type.is_floating() && flattener.floats == Floats::Bits;
            if as_bits {
                argument = float_bits(argument, &data_type);
            }
            request.required.extend(conditions.into_iter().chain([argument.clone().is_not_null()]));
            let measure = if function == Function::Min { Measure::Min(VarId(0)) } else { Measure::Max(VarId(0)) };
            request.measure = Some((measure, argument));
            additive = false;
            let column = *value.insert(columns.add("extreme", if as_bits { DataType::Int64 } else { data_type }));
            let args = vec![columns.get(column)];
            let call = AggregateFunction::new_udf(call.func.clone(), args, false, filter.map(Box::new), vec![], None);
            if as_bits { Merge::FloatBits(call) } else { Merge::Stock(call) }
        }
        _ if params.distinct
            || matches!(function, Function::Min | Function::Max)
            || is_built_in(&call.func, IGNORE_DUPLICATES) =>
        {
            let mut stream = |expr: &Expr| {
                let mut streamed = columns.stream(flattener, expr, &mut request.streamed)?;
                if params.distinct && !matches!(function, Function::Min | Function::Max) {
                    streamed = with_one_zero(streamed, &expr.get_type(flattener.schema())?)?;
                }
                // The rows of other tasks hold NULLs here, on which the expression may fail.
                Ok(if flattener.is_total(expr) { streamed } else { guarded(own_row.clone(), streamed) })
            };
            let args: Vec<Expr> = params.args.iter().map(&mut stream).collect::<Result<_>>()?;
            let sort = |sort: &Sort| match params.args.iter().position(|arg| *arg == sort.expr) {
                Some(arg) => Ok(sort.with_expr(args[arg].clone())),
                None => stream(&sort.expr).map(|expr| sort.with_expr(expr)),
            };
            let order_by = params.order_by.iter().map(sort).try_collect()?;
            let filter = Some(Box::new(filter.unwrap_or(own_row)));
            additive = false;
            // DataFusion turns a lone DISTINCT aggregate into a GROUP BY, which works for more types than it does.
            if params.distinct && !has_distinct_accumulator(&call.func, &data_type) {
                return decline(format!(
                    "{}(DISTINCT …) does not take {data_type}: cast it to a number",
                    call.func.name()
                ));
            }
            let params = AggregateFunctionParams { args, filter, order_by, ..params.clone() };
            Merge::Stock(AggregateFunction { func: call.func.clone(), params })
        }
        (Function::Count, ..) => {
            request.weighted = true;
            let mut weight = weight;
            for argument in &params.args {
                let (conditions, argument) = unguard(flattener, argument);
                request.required.extend(conditions);
                if flattener.is_total(&argument) {
                    request.required.push(argument.is_not_null());
                } else {
                    let present = columns.stream(flattener, &argument, &mut request.streamed)?.is_not_null();
                    weight = guarded(own_row.clone(), guarded(present, weight));
                }
            }
            Merge::Count { weight, filter }
        }
        (Function::Sum | Function::Avg, _, Some(argument)) if is_summable(&data_type) => {
            request.weighted = true;
            let (sum, weight) = match value_of(argument) {
                Some((conditions, argument)) => {
                    request.required.extend(conditions.into_iter().chain([argument.clone().is_not_null()]));
                    request.measure = Some((Measure::Sum(VarId(0)), argument));
                    let wide = if let DataType::Decimal128(_, scale) = data_type {
                        DataType::Decimal128(38, scale)
                    } else {
                        data_type
                    };
                    let column = *value.insert(columns.add("sum", wide));
                    (columns.get(column), weight)
                }
                None => {
                    let term = guarded(own_row, columns.stream(flattener, argument, &mut request.streamed)?);
                    let times = if data_type.is_decimal() { weight.clone() } else { cast(weight.clone(), data_type) };
                    (term.clone() * times, guarded(term.is_not_null(), weight))
                }
            };
            match function {
                Function::Sum => Merge::Stock(AggregateFunction::new_udf(
                    sum_udaf(),
                    vec![sum],
                    false,
                    filter.map(Box::new),
                    vec![],
                    None,
                )),
                _ => Merge::Average { sum, weight, filter, floating: result.is_floating() },
            }
        }
        _ => {
            return decline(format!(
                "{} depends on the individual rows of the join: add DISTINCT, or move it to a query of its own",
                call.func.name()
            ));
        }
    };
    Ok(Reading { request, count, value, merge, additive })
}

/// Whether `function` is DataFusion's own function of one of these names.
pub fn is_built_in(function: &AggregateUDF, names: &[&str]) -> bool {
    names.contains(&function.name()) && all_default_aggregate_functions().iter().any(|own| **own == *function)
}

/// Asks those functions that `stacked` makes distinct. Any other was written so by the user.
fn has_distinct_accumulator(function: &Arc<AggregateUDF>, data_type: &DataType) -> bool {
    if !matches!(Function::of(function), Function::Sum | Function::Avg) {
        return true;
    }
    let schema = Arc::new(Schema::new(vec![Field::new("value", data_type.clone(), true)]));
    let call = AggregateExprBuilder::new(Arc::clone(function), vec![Arc::new(expressions::Column::new("value", 0))]);
    call.schema(schema).alias("trial").distinct().build().and_then(|call| call.create_accumulator()).is_ok()
}

fn is_summable(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Int64 | DataType::UInt64 | DataType::Float64 | DataType::Decimal128(..))
}

/// An aggregate that skips NULLs reads `CASE WHEN c THEN x END` as `x` under the condition `c`.
fn unguard(flattener: &Flattener, mut expr: &Expr) -> (Vec<Expr>, Expr) {
    let mut conditions = vec![];
    let same_type = |a: &Expr, b: &Expr| a.get_type(flattener.schema()).ok() == b.get_type(flattener.schema()).ok();
    // A value that may fail stays under its condition, unless that reads another leaf.
    let may_unguard = |expr: &Expr| match flattener.leaves_of(expr).len() {
        0 | 1 => flattener.is_safe(expr, Failures::Avoided),
        _ => flattener.is_total(expr),
    };
    while let Some((condition, value)) =
        as_guarded(expr).filter(|(_, value)| may_unguard(expr) && same_type(expr, value))
    {
        conditions.push(condition.clone());
        expr = value;
    }
    (conditions, expr.clone())
}

/// The conditions and variables that a distinct count of `argument` comes to. A row constructor keeps its NULL fields.
fn counted(flattener: &Flattener, argument: &Expr) -> Option<(Vec<Expr>, Vec<Expr>)> {
    let (mut conditions, value) = unguard(flattener, argument);
    let values = match as_tuple(&value) {
        Some(fields) => fields.into_iter().cloned().collect(),
        None => {
            conditions.push(value.clone().is_not_null());
            vec![value]
        }
    };
    values.iter().all(|value| flattener.is_value(value)).then_some((conditions, values))
}
