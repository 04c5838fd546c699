//! The columns that a subquery reads of the rows outside it, and its *domain*: their distinct values.

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, ExprSchema, Result, not_impl_err};
use datafusion::logical_expr::{Distinct, Expr, JoinType, LogicalPlan};
use itertools::Itertools;

use super::build::{Names, group, outer_columns, project, same, substitute};
use crate::functions::{bits_float, float_bits};
use crate::identity::is_repeatable;

pub struct Correlation<'a> {
    pub outer: &'a LogicalPlan,
    /// As the subquery spells them. References to queries further out are constants here.
    pub columns: Vec<Column>,
    pub names: &'a Names,
}

impl<'a> Correlation<'a> {
    pub fn new(outer: &'a LogicalPlan, subquery: &LogicalPlan, names: &'a Names) -> Self {
        let mut columns = outer_columns(subquery);
        columns.retain(|column| outer.schema().has_column(column));
        Self { outer, columns, names }
    }

    fn position(&self, expr: &Expr) -> Option<usize> {
        let Expr::OuterReferenceColumn(_, column) = expr else { return None };
        self.columns.iter().position(|own| own == column)
    }

    pub fn is_in(&self, expr: &Expr) -> bool {
        expr.exists(|expr| Ok(self.position(expr).is_some())).unwrap_or(true)
    }

    pub fn is_below(&self, plan: &LogicalPlan) -> bool {
        outer_columns(plan).iter().any(|column| self.columns.contains(column))
    }

    /// `expr`, for a plan that has the outer rows themselves.
    pub fn over_outer(&self, expr: Expr) -> Result<Expr> {
        substitute(expr, |expr| Some(Expr::Column(self.columns[self.position(expr)?].clone())))
    }

    /// `expr`, for a plan that has the domain in these columns.
    pub fn over_domain(&self, expr: Expr, domain: &[Expr]) -> Result<Expr> {
        substitute(expr, |expr| match (expr, domain[self.position(expr)?].clone()) {
            (Expr::OuterReferenceColumn(field, _), bits) if field.data_type().is_floating() => {
                Some(bits_float(bits, field.data_type()))
            }
            (_, column) => Some(column),
        })
    }

    /// What the domain holds of each column, given how to refer to it.
    fn values(&self, refer: impl Fn(&Column) -> Result<Expr>) -> Result<Vec<Expr>> {
        let value = |column: &Column| match self.outer.schema().data_type(column)? {
            float if float.is_floating() => Ok(float_bits(refer(column)?, float)),
            _ => refer(column),
        };
        self.columns.iter().map(value).collect()
    }

    /// The conditions under which a row with these columns of the domain is one for the current outer row.
    pub fn matching(&self, domain: &[Expr]) -> Result<Vec<Expr>> {
        let field = |column: &Column| self.outer.schema().field_from_column(column).cloned();
        let values = self.values(|column| Ok(Expr::OuterReferenceColumn(field(column)?, column.clone())))?;
        Ok(values.into_iter().zip(domain).map(|(value, column)| same(value, column.clone())).collect())
    }

    /// A plan of the domain, and its columns. It may have more values than the outer rows, but never fewer.
    pub fn domain(&self) -> Result<(LogicalPlan, Vec<Expr>)> {
        let values = self.values(|column| Ok(Expr::Column(column.clone())))?;
        let named = values.into_iter().zip(&self.columns).map(|(value, column)| self.names.column(&column.name, value));
        let (values, columns): (Vec<_>, Vec<_>) = named.unzip();
        Ok((group(project(superset(self.outer, &self.columns)?, values)?, columns.clone(), vec![])?, columns))
    }
}

/// A plan in which `columns` have at least the values that they have in any run of `plan`. It is `plan` itself unless
/// two runs of that may differ, as under a `LIMIT` or a volatile filter.
#[recursive::recursive]
fn superset(plan: &LogicalPlan, columns: &[Column]) -> Result<LogicalPlan> {
    if is_repeatable(plan) {
        return Ok(plan.clone());
    }
    let positions: Vec<usize> = columns.iter().map(|column| plan.schema().index_of_column(column)).try_collect()?;
    let computed = |exprs: Vec<Expr>| -> Result<LogicalPlan> {
        let exprs: Option<Vec<_>> = positions.iter().map(|&position| exprs.get(position).cloned()).collect();
        let Some(exprs) = exprs.filter(|exprs| !exprs.iter().any(Expr::is_volatile)) else {
            return not_impl_err!("a subquery reads a value that differs from run to run");
        };
        let read = exprs.iter().flat_map(Expr::column_refs).cloned().sorted().dedup().collect_vec();
        let named =
            exprs.into_iter().zip(columns).map(|(e, c)| e.unalias().alias_qualified(c.relation.clone(), &c.name));
        project(superset(plan.inputs()[0], &read)?, named)
    };
    let of_side = |side: &LogicalPlan| columns.iter().filter(|c| side.schema().has_column(c)).cloned().collect_vec();
    match plan {
        LogicalPlan::Projection(projection) => computed(projection.expr.clone()),
        LogicalPlan::Aggregate(aggregate) if !matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)]) => {
            computed(aggregate.group_expr.clone())
        }
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => computed(super::build::columns_of(plan.inputs()[0])),
        LogicalPlan::Join(join) => match (join.join_type, of_side(&join.left), of_side(&join.right)) {
            (
                JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark,
                own,
                _,
            ) if own.len() == columns.len() => superset(&join.left, columns),
            (JoinType::Inner | JoinType::Right, _, own) if own.len() == columns.len() => superset(&join.right, columns),
            _ => not_impl_err!("a subquery reads both sides of a join that differs from run to run"),
        },
        _ => not_impl_err!("a subquery reads rows that differ from run to run"),
    }
}
