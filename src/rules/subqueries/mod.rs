//! Rewrites the subqueries that DataFusion would turn into joins with other answers.

mod names;
mod nulls;
mod single_row;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};
use datafusion::optimizer::AnalyzerRule;

#[derive(Debug)]
pub struct SoundSubqueries;

impl AnalyzerRule for SoundSubqueries {
    fn name(&self) -> &str {
        "sharpcq_sound_subqueries"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rewrite = |plan: LogicalPlan| {
            let condition = match &plan {
                LogicalPlan::Subquery(subquery) if is_correlated(subquery) => return names::keep_apart(plan),
                LogicalPlan::Filter(filter) => Some(&filter.predicate),
                LogicalPlan::Join(join) => join.filter.as_ref(),
                _ => None,
            };
            let is_test = |expr: &Expr| Ok(matches!(expr, Expr::InSubquery(_) | Expr::Exists(_)));
            if !condition.map_or(Ok(false), |condition| condition.exists(is_test))? {
                return Ok(Transformed::no(plan));
            }
            // DataFusion refuses a correlated scalar subquery in a join's condition.
            let (schema, takes_scalars) = (merge_schema(&plan.inputs()), matches!(plan, LogicalPlan::Filter(_)));
            plan.map_expressions(|expr| {
                let expr =
                    if takes_scalars { expr.transform_up(single_row::as_scalar)? } else { Transformed::no(expr) };
                expr.transform_data(|expr| nulls::spell_out(expr, &schema))
            })
        };
        plan.transform_up_with_subqueries(rewrite).data()
    }
}

fn is_correlated(subquery: &Subquery) -> bool {
    !subquery.outer_ref_columns.is_empty()
}
