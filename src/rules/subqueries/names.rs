//! Keeps apart the columns of a correlated subquery that have the same name.
//!
//! ```sql
//! WHERE EXISTS (SELECT 1 FROM x JOIN y USING (k) WHERE x.id = o.a AND y.id = o.b)
//! ```
//!
//! DataFusion makes a join's condition of the correlation, and gives its columns one qualifier. That would make one
//! column of `x.id` and `y.id`, so the correlation reads copies with names of their own.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr_rewriter::replace_col;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, LogicalPlanBuilder};
use itertools::Itertools;

pub fn keep_apart(subquery: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut exposed = subquery.schema().columns();
    subquery.apply(|plan| {
        if let LogicalPlan::Filter(filter) = plan {
            exposed.extend(correlated(filter).cloned());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let clashes = |column: &&Column| exposed.iter().any(|other| other.name == column.name && other != *column);
    let mut numbers = 1..;
    subquery.transform_up(|plan| {
        let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
        let copies = correlated(filter).filter(clashes).sorted().dedup().zip(&mut numbers);
        let copies =
            copies.map(|(column, n)| (column, Column::from_name(format!("__{}_{n}", column.name)))).collect_vec();
        if copies.is_empty() {
            return Ok(Transformed::no(plan));
        }
        let columns = || filter.input.schema().columns().into_iter().map(Expr::Column);
        let copied = copies.iter().map(|(column, copy)| Expr::Column((*column).clone()).alias(&copy.name));
        let copy_of: HashMap<_, _> = copies.iter().map(|(column, copy)| (*column, copy)).collect();
        let rows = LogicalPlanBuilder::from(Arc::clone(&filter.input))
            .project(columns().chain(copied))?
            .filter(replace_col(filter.predicate.clone(), &copy_of)?)?;
        rows.project(columns())?.build().map(Transformed::yes)
    })
}

/// The filter's own columns in those of its conditions that read the outer query.
fn correlated(filter: &Filter) -> impl Iterator<Item = &Column> {
    split_conjunction(&filter.predicate).into_iter().filter(|expr| expr.contains_outer()).flat_map(Expr::column_refs)
}
