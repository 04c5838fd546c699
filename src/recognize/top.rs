//! The `LIMIT` above an aggregate, which lets the stock plan stop early or keep few groups.

use std::sync::Arc;

use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, FetchType, LogicalPlan, LogicalPlanBuilder, SkipType, Sort, SortExpr};

use super::expr::{inline, is_movable};

/// The only rows of a plan that are read.
#[derive(Clone)]
pub struct Top {
    rows: usize,
    /// Empty if any rows will do.
    order: Vec<SortExpr>,
}

impl Top {
    pub fn takes_any_rows(&self) -> bool {
        self.order.is_empty()
    }

    /// The number of rows, the column that orders them first, and whether its greatest values lead.
    pub fn first_key(&self) -> Option<(usize, &Column, bool)> {
        let key = self.order.first()?;
        Some((self.rows, key.expr.try_as_col()?, !key.asc))
    }

    pub fn of(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.takes_any_rows() {
            return LogicalPlanBuilder::from(plan).limit(0, Some(self.rows))?.build();
        }
        Ok(LogicalPlan::Sort(Sort { expr: self.order.clone(), input: Arc::new(plan), fetch: Some(self.rows) }))
    }

    /// The same for the input of `plan`, whose columns are `columns` of that.
    fn below(&self, plan: &LogicalPlan, columns: &[Expr]) -> Option<Self> {
        let key = |key: &SortExpr| Some(key.with_expr(inline(&key.expr, plan.schema(), columns).ok()??.unalias()));
        Self::sorted(self.order.iter().map(key).collect::<Option<_>>()?, self.rows)
    }

    fn sorted(order: Vec<SortExpr>, rows: usize) -> Option<Self> {
        order.iter().all(|key| is_movable(&key.expr)).then_some(Self { rows, order })
    }
}

/// Follows a walk down a plan.
#[derive(Default)]
pub struct Limited(Option<Top>);

impl Limited {
    /// The rows of `plan`, the next node, that are read, unless all are.
    pub fn enter(&mut self, plan: &LogicalPlan) -> Option<Top> {
        let below = match (plan, &self.0) {
            (LogicalPlan::Limit(limit), _) => match (limit.get_skip_type(), limit.get_fetch_type()) {
                (Ok(SkipType::Literal(skip)), Ok(FetchType::Literal(Some(fetch)))) => skip
                    .checked_add(fetch)
                    .filter(|&rows| i64::try_from(rows).is_ok())
                    .map(|rows| Top { rows, order: vec![] }),
                _ => None,
            },
            (LogicalPlan::Sort(sort), _) => sort.fetch.and_then(|rows| Top::sorted(sort.expr.clone(), rows)),
            (LogicalPlan::Projection(projection), Some(top)) => top.below(plan, &projection.expr),
            (LogicalPlan::SubqueryAlias(alias), Some(top)) => {
                top.below(plan, &alias.input.schema().columns().into_iter().map(Expr::Column).collect::<Vec<_>>())
            }
            _ => None,
        };
        std::mem::replace(&mut self.0, below)
    }
}
