//! Small questions that several rules ask of a plan.

use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, Union, WindowFunctionDefinition};

pub fn as_inner(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        _ => None,
    }
}

pub fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

/// The arguments of a count, as an aggregate or over a window, and whether it is distinct.
pub fn count_arguments(expr: &mut Expr) -> Option<(&mut Vec<Expr>, bool)> {
    let (function, distinct, args) = match expr {
        Expr::AggregateFunction(call) => (&call.func, call.params.distinct, &mut call.params.args),
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(function) => (function, call.params.distinct, &mut call.params.args),
            WindowFunctionDefinition::WindowUDF(_) => return None,
        },
        _ => return None,
    };
    (function.name() == "count").then_some((args, distinct))
}

/// Brings the schema of `plan` up to date with its inputs, whose columns may have become nullable. DataFusion's own way
/// leaves that of a union as it is.
pub fn refresh_schema(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Union(Union { inputs, schema }) = plan else { return plan.recompute_schema() };
    let fields = schema.iter().enumerate().map(|(position, (table, field))| {
        let nullable = field.is_nullable() || inputs.iter().any(|input| input.schema().field(position).is_nullable());
        (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(nullable)))
    });
    let schema = Arc::new(DFSchema::new_with_metadata(fields.collect(), schema.metadata().clone())?);
    Ok(LogicalPlan::Union(Union { inputs, schema }))
}
