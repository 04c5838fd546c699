//! Aggregates that pick a row of their group, as `DISTINCT ON` does.
//!
//! ```sql
//! SELECT DISTINCT ON (a.id) a.* FROM articles a JOIN remarks r ON r.author = a.author ORDER BY a.id, r.score
//! ```
//!
//! Duplicates do not change which row comes first, so DataFusion's function is fed the distinct ones. All such
//! aggregates get the same rows from one task: their values must come from one row of the join.

use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams, Sort};
use itertools::Itertools;

use super::declined::Result;
use super::expr::guarded;
use super::finish::Merge;
use super::joins::Flattener;
use super::requests::{OutputColumns, Reading, Request, is_built_in};
use crate::plan::COUNT_TYPE;

pub fn is_pick(call: &Expr) -> bool {
    match call {
        Expr::Alias(alias) => is_pick(&alias.expr),
        Expr::AggregateFunction(call) => is_built_in(&call.func, &["first_value", "last_value", "any_value"]),
        _ => false,
    }
}

/// A reading for each call. They have the same request.
pub fn read_picks(flattener: &Flattener, calls: Vec<Expr>, columns: &mut OutputColumns) -> Result<Vec<Reading>> {
    if calls.is_empty() {
        return Ok(vec![]);
    }
    let (count, mut request, mut known) =
        (columns.add("count", COUNT_TYPE), Request::default(), Vec::<[Expr; 2]>::new());
    let own_row = columns.get(count).is_not_null();
    let mut stream = |expr: &Expr| -> Result<Expr> {
        if let Some([_, streamed]) = known.iter().find(|[own, _]| own == expr) {
            return Ok(streamed.clone());
        }
        let streamed = columns.stream(flattener, expr, &mut request.streamed)?;
        // The rows of other tasks hold NULLs here, on which the expression may fail.
        let streamed = if flattener.is_total(expr) { streamed } else { guarded(own_row.clone(), streamed) };
        known.push([expr.clone(), streamed.clone()]);
        Ok(streamed)
    };
    let mut merges = vec![];
    for call in calls {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = call else { continue };
        let args = params.args.iter().map(&mut stream).try_collect()?;
        // DataFusion's function panics on a key that repeats.
        let keys = params.order_by.iter().unique_by(|key| &key.expr);
        let order_by = keys.map(|key: &Sort| stream(&key.expr).map(|expr| key.with_expr(expr))).try_collect()?;
        let filter = params.filter.as_deref().map(&mut stream).transpose()?;
        let filter = Some(Box::new(filter.map_or(own_row.clone(), |filter| own_row.clone().and(filter))));
        let params = AggregateFunctionParams { args, order_by, filter, ..params };
        merges.push(Merge::Stock(AggregateFunction { func, params }));
    }
    let reading = |merge| Reading { request: request.clone(), count, value: None, merge, additive: false };
    Ok(merges.into_iter().map(reading).collect())
}
