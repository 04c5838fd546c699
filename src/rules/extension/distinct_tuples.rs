//! Gives `COUNT(DISTINCT a, b)`, which DataFusion refuses, the meaning that it has in MySQL and Spark.
//!
//! ```sql
//! COUNT(DISTINCT a, b)
//! -- is
//! COUNT(DISTINCT CASE WHEN a IS NOT NULL AND b IS NOT NULL THEN struct(a, b) END)
//! ```
//!
//! Sound because DataFusion can run no such count, so no statement that works is changed.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::functions::core::r#struct;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, when};
use datafusion::optimizer::AnalyzerRule;

use crate::rules::plans::count_arguments;

#[derive(Debug)]
pub struct DistinctTuples;

impl AnalyzerRule for DistinctTuples {
    fn name(&self) -> &str {
        "sharpcq_distinct_tuples"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rewrite = |plan: LogicalPlan| {
            if !matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
                return Ok(Transformed::no(plan));
            }
            let names = NamePreserver::new(&plan);
            plan.map_expressions(|mut expr| {
                if !expr.exists(|expr| Ok(arguments(&mut expr.clone()).is_some()))? {
                    return Ok(Transformed::no(expr));
                }
                let name = names.save(&expr);
                expr = expr.transform_up(pack).data()?;
                Ok(Transformed::yes(name.restore(expr)))
            })
        };
        plan.transform_up_with_subqueries(rewrite).data()
    }
}

/// The arguments of a distinct count that has several.
fn arguments(expr: &mut Expr) -> Option<&mut Vec<Expr>> {
    count_arguments(expr).and_then(|(args, distinct)| (distinct && args.len() > 1).then_some(args))
}

fn pack(mut expr: Expr) -> Result<Transformed<Expr>> {
    let Some(args) = arguments(&mut expr) else { return Ok(Transformed::no(expr)) };
    if let Some(present) = args.iter().cloned().map(Expr::is_not_null).reduce(Expr::and) {
        *args = vec![when(present, r#struct().call(std::mem::take(args))).end()?];
    }
    Ok(Transformed::yes(expr))
}
