//! The stock operators above the tasks. They bring together the rows that different tasks, or different shares of one
//! task, give for a group, and evaluate whatever had to wait for the join.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchemaRef, Result, ScalarValue};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, Filter, GroupingSet, LogicalPlan, Projection, cast, lit, when,
};

use crate::functions::Internal;

pub struct Finish {
    /// The schema of the aggregate that is replaced.
    schema: DFSchemaRef,
    pub(super) conditions: Vec<Expr>,
    pub(super) grouping: Grouping,
    pub(super) merges: Vec<Merge>,
    /// The column that adds up to the rows of a group, if tasks give groups that have none.
    pub(super) rows: Option<Expr>,
    /// Whether each aggregate function comes from one task, which groups by the keys alone. A group then needs only one
    /// row, unless counted variables are split.
    pub is_aligned: bool,
}

/// Where the rows come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Producer {
    /// Our operator, with no task split on anything but a group variable.
    Whole,
    Parts,
    /// Another database, which has only standard SQL functions.
    Foreign,
}

pub(super) enum Grouping {
    /// OutputColumns of the rows.
    Plain(Vec<Expr>),
    /// Expressions over the rows; for grouping sets, also which of them each set has.
    Computed { keys: Vec<Expr>, sets: Option<Vec<Vec<bool>>> },
}

/// How the result of one aggregate function is made from the rows of a group.
#[derive(PartialEq)]
pub(super) enum Merge {
    Count {
        weight: Expr,
        filter: Option<Expr>,
    },
    Average {
        sum: Expr,
        weight: Expr,
        filter: Option<Expr>,
        floating: bool,
    },
    Stock(AggregateFunction),
    /// The least or the greatest of the bits of some floats.
    FloatBits(AggregateFunction),
}

impl Merge {
    /// Whether it is a sum, minimum or maximum of all rows of a group, or a quotient of such sums.
    pub(super) fn is_plain(&self) -> bool {
        match self {
            Self::Count { filter, .. } | Self::Average { filter, .. } => filter.is_none(),
            Self::Stock(function) | Self::FloatBits(function) => function.params.filter.is_none(),
        }
    }
}

impl Finish {
    pub(super) fn new(schema: DFSchemaRef) -> Self {
        Self {
            schema,
            conditions: vec![],
            grouping: Grouping::Plain(vec![]),
            merges: vec![],
            rows: None,
            is_aligned: false,
        }
    }

    /// The column of the rows that `column` of the aggregate is, if it is a count that one task gives.
    pub fn count_behind(&self, column: &Column) -> Option<&Column> {
        let keys = self.schema.fields().len() - self.merges.len();
        match self.merges.get(self.schema.maybe_index_of_column(column)?.checked_sub(keys)?)? {
            Merge::Count { weight, .. } if self.is_aligned => weight.try_as_col(),
            _ => None,
        }
    }

    /// Whether some aggregate takes its values in an order.
    pub fn sorts(&self) -> bool {
        self.merges.iter().any(|merge| matches!(merge, Merge::Stock(function) if !function.params.order_by.is_empty()))
    }

    /// A plan over `rows` with the columns of the aggregate.
    pub fn plan(&self, mut rows: LogicalPlan, producer: Producer) -> Result<LogicalPlan> {
        let portable = producer == Producer::Foreign;
        let is_merged = self.is_aligned && (self.merges.is_empty() || producer == Producer::Whole);
        for condition in &self.conditions {
            rows = LogicalPlan::Filter(Filter::try_new(condition.clone(), Arc::new(rows))?);
        }
        let keys = match &self.grouping {
            Grouping::Plain(keys) => keys.clone(),
            Grouping::Computed { keys, sets } => {
                let names: Vec<String> = (0..keys.len()).map(|key| format!("computed{key}")).collect();
                let computed = keys.iter().zip(&names).map(|(key, name)| key.clone().alias(name));
                let columns = rows.schema().columns().into_iter().map(Expr::Column).chain(computed).collect();
                rows = LogicalPlan::Projection(Projection::try_new(columns, Arc::new(rows))?);
                let keys = names.into_iter().map(column);
                let set =
                    |set: &Vec<bool>| keys.clone().zip(set).filter(|(_, has)| **has).map(|(key, _)| key).collect();
                match sets {
                    Some(sets) => vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets.iter().map(set).collect()))],
                    None => keys.collect(),
                }
            }
        };

        let mut calls = vec![];
        let mut call = |mut function: AggregateFunction| {
            if is_merged {
                // The sum, minimum or maximum of one row.
                return function.params.args.swap_remove(0);
            }
            let name = format!("merged{}", calls.len());
            calls.push(Expr::AggregateFunction(function).alias(&name));
            column(name)
        };
        let total = |term: &Expr, filter: &Option<Expr>| {
            AggregateFunction::new_udf(
                sum_udaf(),
                vec![term.clone()],
                false,
                filter.clone().map(Box::new),
                vec![],
                None,
            )
        };
        let fields = &self.schema.fields()[self.schema.fields().len() - self.merges.len()..];
        let results = self.merges.iter().zip(fields).map(|(merge, field)| match merge {
            Merge::Stock(function) => call(function.clone()),
            Merge::FloatBits(function) => Internal::BitsFloat.call(call(function.clone())),
            Merge::Count { weight, filter } if portable => coalesce(vec![call(total(weight, filter)), lit(0)]),
            Merge::Count { weight, filter } if field.data_type().is_decimal() => {
                Internal::CheckedWideCount.call(call(total(weight, filter)))
            }
            Merge::Count { weight, filter } => Internal::CheckedCount.call(call(total(weight, filter))),
            Merge::Average { sum, weight, filter, floating } => {
                let divisor = cast(
                    call(total(weight, filter)),
                    if *floating { DataType::Float64 } else { DataType::Decimal128(38, 0) },
                );
                let sum = call(total(sum, filter));
                (if *floating { cast(sum, DataType::Float64) } else { sum }) / divisor
            }
        });
        let results: Vec<Expr> = results.collect();
        let size = self.rows.as_ref().map(|weight| call(total(weight, &None)));
        if !is_merged {
            rows = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(rows), keys, calls)?);
        }
        if let Some(size) = size {
            let zero = lit(ScalarValue::new_zero(&size.get_type(rows.schema())?)?);
            rows = LogicalPlan::Filter(Filter::try_new(size.gt(zero), Arc::new(rows))?);
        }

        let groups =
            rows.schema().columns().into_iter().take(self.schema.fields().len() - results.len()).map(Expr::Column);
        let columns = groups.chain(results).zip(self.schema.iter()).map(|(expr, (qualifier, field))| {
            let mut expr = expr.cast_to(field.data_type(), rows.schema())?;
            if !portable && !field.is_nullable() && expr.nullable(rows.schema())? {
                // The value may come from a nullable column that it was joined with. Operators above rely on the schema.
                let unreachable = lit(ScalarValue::new_default(field.data_type())?);
                expr = when(expr.clone().is_not_null(), expr).otherwise(unreachable)?;
            }
            Ok(expr.alias_qualified(qualifier.cloned(), field.name()))
        });
        // The aggregate's own schema has the metadata that operators above expect.
        let columns = columns.collect::<Result<_>>()?;
        Projection::try_new_with_schema(columns, Arc::new(rows), Arc::clone(&self.schema)).map(LogicalPlan::Projection)
    }
}

fn column(name: String) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}
