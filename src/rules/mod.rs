//! Rules that hold for every query of a session, whether or not it is counted through a decomposition. Each states the
//! condition under which it is sound.

mod barrier;
mod comma_joins;
mod conditional;
mod distinct_tuples;
mod merge_joins;
mod namesakes;
mod null_equality;
mod padding;
mod prepared;
mod shortcut;
mod subqueries;
mod totals;
mod using;
mod using_keys;
mod whole_rows;

use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, Union, WindowFunctionDefinition};
use datafusion::optimizer::OptimizerRule;
pub use using::resolve_shared_columns;

use self::barrier::Guarded;
use self::comma_joins::CommaJoins;
use self::conditional::Conditional;
use self::distinct_tuples::DistinctTuples;
use self::null_equality::NullEqualityGuard;
use self::padding::SoundPadding;
use self::prepared::AnalyzePrepared;
use self::subqueries::Decorrelate;
use self::using_keys::UsingKeys;
use self::whole_rows::WholeRows;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Adds all rules, before, after or around those that `builder` has.
pub fn install(builder: &mut SessionStateBuilder) {
    builder.expr_planners().get_or_insert_default().insert(0, Arc::new(WholeRows));

    let analyzer = &mut builder.analyzer().get_or_insert_default().rules;
    analyzer.splice(..0, [Arc::new(WholeRows) as _, Arc::new(CommaJoins) as _]);
    analyzer.extend([Arc::new(DistinctTuples) as _, Arc::new(Decorrelate) as _]);

    let optimizer = &mut builder.optimizer().get_or_insert_default().rules;
    for rule in optimizer.iter_mut() {
        NullEqualityGuard::wrap(rule);
        Conditional::wrap(rule, "push_down_filter", totals::may_push_down);
        shortcut::wrap(rule);
    }
    if let Some(position) = optimizer.iter().position(|rule| rule.name() == "extract_equijoin_predicate") {
        optimizer.insert(position + 1, Arc::new(UsingKeys));
    }
    optimizer.insert(0, Arc::new(AnalyzePrepared(vec![Arc::new(WholeRows), Arc::new(Decorrelate)])));

    let physical = &mut builder.physical_optimizers().get_or_insert_default().rules;
    for rule in physical.iter_mut() {
        Guarded::wrap(rule, "FilterPushdown", namesakes::safe_columns);
        Guarded::wrap(rule, "ProjectionPushdown", merge_joins::safe_columns);
    }
    physical.insert(0, Arc::new(SoundPadding));
}

fn as_inner(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        _ => None,
    }
}

fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

/// The arguments of a count, as an aggregate or over a window, and whether it is distinct.
fn count_arguments(expr: &mut Expr) -> Option<(&mut Vec<Expr>, bool)> {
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
fn refresh_schema(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Union(Union { inputs, schema }) = plan else { return plan.recompute_schema() };
    let fields = schema.iter().enumerate().map(|(position, (table, field))| {
        let nullable = field.is_nullable() || inputs.iter().any(|input| input.schema().field(position).is_nullable());
        (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(nullable)))
    });
    let schema = Arc::new(DFSchema::new_with_metadata(fields.collect(), schema.metadata().clone())?);
    Ok(LogicalPlan::Union(Union { inputs, schema }))
}
