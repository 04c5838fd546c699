//! Undoes DataFusion's rewrite of a single distinct aggregate into two, which hides what is counted.
//!
//! ```sql
//! SELECT g, COUNT(x), SUM(s) FROM (SELECT g, x, SUM(y) AS s FROM t GROUP BY g, x) GROUP BY g
//! -- is
//! SELECT g, COUNT(DISTINCT x), SUM(y) FROM t GROUP BY g
//! ```
//!
//! Sound if the inner keys are the outer keys and one more, `x`, and each outer aggregate either takes `x` or is the
//! SUM of a SUM, the MIN of a MIN, or the MAX of a MAX.

use std::sync::Arc;

use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
use itertools::Itertools;

use super::requests::Function;

pub fn as_one_aggregate(outer: &Aggregate) -> Option<Aggregate> {
    let LogicalPlan::Aggregate(inner) = &*outer.input else { return None };
    if matches!(inner.group_expr[..], [Expr::GroupingSet(_)]) || outer.aggr_expr.is_empty() {
        return None;
    }
    let position = |expr: &Expr| inner.schema.index_of_column(expr.clone().unalias().try_as_col()?).ok();
    let keys: Vec<usize> = outer.group_expr.iter().map(position).collect::<Option<_>>()?;
    let extra = (0..inner.group_expr.len()).filter(|key| !keys.contains(key)).exactly_one().ok()?;

    let aggregate = |expr: &Expr| {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = expr.clone().unalias() else { return None };
        let plain = params.filter.is_none() && params.order_by.is_empty() && !params.distinct;
        let (argument, function) = (position(params.args.iter().exactly_one().ok()?)?, Function::of(&func));
        if !plain || function == Function::Other {
            return None;
        }
        if argument == extra {
            let args = vec![inner.group_expr[extra].clone().unalias()];
            return Some(Expr::AggregateFunction(AggregateFunction::new_udf(func, args, true, None, vec![], None)));
        }
        let partial = inner.aggr_expr.get(argument.checked_sub(inner.group_expr.len())?)?.clone().unalias();
        let Expr::AggregateFunction(own) = &partial else { return None };
        let merges = matches!(function, Function::Sum | Function::Min | Function::Max);
        (merges && own.func == func && !own.params.distinct).then_some(partial)
    };
    let aggr_expr = outer.aggr_expr.iter().map(aggregate).collect::<Option<_>>()?;
    let group_expr = keys.iter().map(|&key| inner.group_expr.get(key).cloned()).collect::<Option<_>>()?;
    Aggregate::try_new_with_schema(Arc::clone(&inner.input), group_expr, aggr_expr, Arc::clone(&outer.schema)).ok()
}
