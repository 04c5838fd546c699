//! Joins subqueries to the rows outside them, and gives the expressions that take their place.
//!
//! A join says only whether there is a match. With no match, `x IN (SELECT y FROM t)` is not always false: it is NULL if
//! some `y` is NULL, or if `x` is NULL and `t` has a row. Where that can matter, two more joins ask for it.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue, not_impl_err};
use datafusion::functions_aggregate::expr_fn::{count, first_value};
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::utils::{can_hash, conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr,
    lit, when,
};
use itertools::Itertools;

use super::build::{Names, columns_of, filter, group, join, outer_columns, project, subquery_of};
use super::domain::Correlation;
use super::lift::or_empty;
use super::lifted::Lifted;
use super::single_row::{SingleRow, by_position, keeps_some_row};
use crate::functions::Internal;

/// Which scalar subqueries become joins. DataFusion runs the others beforehand.
#[derive(Clone, Copy, PartialEq)]
pub enum Scalars {
    JoinCorrelated,
    JoinAll,
}

impl Scalars {
    pub fn needs_join(self, expr: &Expr) -> bool {
        let needs_join = |expr: &Expr| match expr {
            Expr::ScalarSubquery(subquery) => self == Self::JoinAll || !subquery.outer_ref_columns.is_empty(),
            other => subquery_of(other).is_some(),
        };
        expr.exists(|expr| Ok(needs_join(expr))).unwrap_or(false)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Truth {
    True,
    False,
}

impl std::ops::Not for Truth {
    type Output = Self;

    fn not(self) -> Self {
        if self == Self::True { Self::False } else { Self::True }
    }
}

/// What is asked of a part of an expression.
#[derive(Clone, Copy, PartialEq)]
pub enum Asked {
    /// Whether it has this truth value, and rows go if not.
    Required(Truth),
    /// Whether it has this truth value. NULL is as good as the other one.
    Whether(Truth),
    Value,
}

impl Asked {
    fn negated(self) -> Self {
        match self {
            Self::Required(truth) => Self::Required(!truth),
            Self::Whether(truth) => Self::Whether(!truth),
            Self::Value => Self::Value,
        }
    }

    fn negated_if(self, negated: bool) -> Self {
        if negated { self.negated() } else { self }
    }

    /// What is then asked of the operands of `expr`.
    fn below(self, expr: &Expr) -> Self {
        match (expr, self) {
            (Expr::Not(_), _) => self.negated(),
            (Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }), _) => match self {
                Self::Required(truth) if (truth == Truth::True) != (*op == Operator::And) => Self::Whether(truth),
                _ => self,
            },
            _ => Self::Value,
        }
    }
}

pub struct OuterRows<'a> {
    /// With the subqueries that have been joined so far.
    pub rows: LogicalPlan,
    /// Without them, for the domains.
    before: LogicalPlan,
    names: &'a Names,
    scalars: Scalars,
}

/// A subquery that is ready to be joined.
struct Side {
    plan: LogicalPlan,
    on: Vec<Expr>,
    /// The columns that were asked for.
    columns: Vec<Expr>,
}

impl<'a> OuterRows<'a> {
    pub fn new(rows: LogicalPlan, names: &'a Names, scalars: Scalars) -> Self {
        Self { before: rows.clone(), rows, names, scalars }
    }

    /// `expr` without its subqueries.
    #[recursive::recursive]
    pub fn replace(&mut self, expr: Expr, asked: Asked) -> Result<Expr> {
        let below = asked.below(&expr);
        let expr = expr.map_children(|child| self.replace(child, below).map(Transformed::yes))?.data;
        if subquery_of(&expr).is_some_and(|subquery| has_correlated_subquery(&subquery.subquery)) {
            return not_impl_err!("a subquery holds another that is still correlated");
        }
        let (truth, negated) = match &expr {
            Expr::ScalarSubquery(subquery) if self.scalars.needs_join(&expr) => return self.scalar(&subquery.subquery),
            Expr::Exists(Exists { subquery, negated }) => {
                (self.exists(&subquery.subquery, asked.negated_if(*negated))?, *negated)
            }
            Expr::InSubquery(InSubquery { expr, subquery, negated }) => {
                (self.any(expr, Operator::Eq, &subquery.subquery, asked.negated_if(*negated))?, *negated)
            }
            Expr::SetComparison(SetComparison { expr, subquery, op, quantifier }) => {
                let negated = *quantifier == SetQuantifier::All;
                let Some(op) = (if negated { op.negate() } else { Some(*op) }) else {
                    return not_impl_err!("ALL with the operator {op}");
                };
                (self.any(expr, op, &subquery.subquery, asked.negated_if(negated))?, negated)
            }
            _ => return Ok(expr),
        };
        Ok(if negated { !truth } else { truth })
    }

    fn join(&mut self, kind: JoinType, plan: LogicalPlan, on: Vec<Expr>) -> Result<()> {
        self.rows = join(self.rows.clone(), kind, plan, on)?;
        Ok(())
    }

    fn correlation(&self, subquery: &LogicalPlan) -> Correlation<'_> {
        Correlation::new(&self.before, subquery, self.names)
    }

    /// Gives the rows a name of their own, and no columns but `wanted` and those that the join reads.
    fn side(&self, lifted: Lifted, wanted: Vec<Column>, correlation: &Correlation) -> Result<Side> {
        let lifted = Lifted { order: vec![], ..lifted };
        let (width, old) = (wanted.len(), wanted.into_iter().chain(lifted.carried()).unique().collect_vec());
        let clashes = |column: &Column| old.iter().filter(|other| other.name == column.name).count() > 1;
        let columns = old.iter().map(|column| match clashes(column) {
            true => Expr::Column(column.clone()).alias(self.names.fresh(&column.name)),
            false => Expr::Column(column.clone()),
        });
        let plan = project(lifted.plan.clone(), columns.pad_using(1, |_| lit(true).alias("present")))?;
        let plan = LogicalPlanBuilder::from(plan).alias(self.names.fresh("correlated_sq"))?.build()?;
        let new = columns_of(&plan);
        let lifted = lifted.moved(plan, &old, &new)?;
        let on = lifted.conditions(correlation)?.into_iter().map(|part| correlation.over_outer(part)).try_collect()?;
        Ok(Side { plan: lifted.plan, on, columns: new[..width].to_vec() })
    }

    /// The conditions and the columns of a subquery, if it is [a single row](SingleRow).
    fn single_row(&mut self, subquery: &LogicalPlan, read: Vec<Column>) -> Result<Option<(Vec<Expr>, Vec<Expr>)>> {
        let Some(SingleRow { aggregate, conditions, columns }) = SingleRow::of(subquery)? else { return Ok(None) };
        let correlation = Correlation { outer: &self.before, columns: read, names: self.names };
        let mut exprs = [&conditions[..], &columns].concat();
        if let Some(aggregate) = aggregate {
            let groups = correlation.group(&aggregate.input, &[], &aggregate.aggr_expr)?;
            let side = self.side(groups, aggregate.schema.columns(), &correlation)?;
            let results = side.columns.into_iter().zip(&aggregate.aggr_expr);
            let results: Vec<_> =
                results.map(|(column, call)| or_empty(column, call, &aggregate.input)).try_collect()?;
            exprs = exprs.into_iter().map(|expr| by_position(expr, &aggregate.schema, &results)).try_collect()?;
            self.rows = join(self.rows.clone(), JoinType::Left, side.plan, side.on)?;
        }
        let mut exprs: Vec<_> = exprs.into_iter().map(|expr| correlation.over_outer(expr)).try_collect()?;
        let columns = exprs.split_off(conditions.len());
        Ok(Some((exprs, columns)))
    }

    /// The same for a subquery that is tested. If it is not correlated, a semi join does as well.
    fn correlated_row(&mut self, subquery: &LogicalPlan) -> Result<Option<(Vec<Expr>, Vec<Expr>)>> {
        let read = self.correlation(subquery).columns;
        if read.is_empty() { Ok(None) } else { self.single_row(subquery, read) }
    }

    fn scalar(&mut self, subquery: &LogicalPlan) -> Result<Expr> {
        let Ok(column) = subquery.schema().columns().into_iter().exactly_one() else {
            return not_impl_err!("a scalar subquery has several columns");
        };
        if let Some((conditions, mut columns)) = self.single_row(subquery, self.correlation(subquery).columns)? {
            return only_if(&conditions, columns.swap_remove(0));
        }
        let correlation = self.correlation(subquery);
        let lifted = correlation.lift(subquery)?;
        if lifted.is_single {
            let Side { plan, on, mut columns } = self.side(lifted, vec![column], &correlation)?;
            return self.join(JoinType::Left, plan, on).map(|()| columns.swap_remove(0));
        }
        // Two rows are an error, but only for an outer row that has them.
        let (first, value) = self.names.column("value", first_value(Expr::Column(column), vec![]));
        let (count, rows) = self.names.column("rows", count(lit(1i64)));
        let checked = only_if(&[Internal::SingleRow.call(rows)], value)?;
        self.scalar(&project(group(subquery.clone(), [], vec![first, count])?, [checked.alias("value")])?)
    }

    fn exists(&mut self, mut subquery: &LogicalPlan, asked: Asked) -> Result<Expr> {
        while keeps_some_row(subquery) || matches!(subquery, LogicalPlan::Projection(_)) {
            subquery = subquery.inputs()[0];
        }
        if let Some((conditions, _)) = self.correlated_row(subquery)? {
            return Ok(conjunction(conditions).map_or(lit(true), Expr::is_true));
        }
        let correlation = self.correlation(subquery);
        let side = self.side(correlation.lift(subquery)?, vec![], &correlation)?;
        self.matches(side.plan, side.on, asked)
    }

    /// Whether some row of `plan` satisfies `on`.
    fn matches(&mut self, mut plan: LogicalPlan, on: Vec<Expr>, asked: Asked) -> Result<Expr> {
        if let Asked::Required(truth) = asked {
            let kind = if truth == Truth::True { JoinType::LeftSemi } else { JoinType::LeftAnti };
            return self.join(kind, plan, on).map(|()| lit(truth == Truth::True));
        }
        if on.is_empty() {
            // Each of its rows would meet each row outside.
            let first = LogicalPlanBuilder::from(plan).project([lit(true).alias("present")])?.limit(0, Some(1))?;
            plan = first.alias(self.names.fresh("correlated_sq"))?.build()?;
        }
        self.join(JoinType::LeftMark, plan, on)?;
        Ok(columns_of(&self.rows).pop().unwrap_or_default())
    }

    /// `value op ANY (subquery)`
    fn any(&mut self, value: &Expr, op: Operator, mut subquery: &LogicalPlan, asked: Asked) -> Result<Expr> {
        while let LogicalPlan::Distinct(Distinct::All(input)) = subquery {
            subquery = input;
        }
        let Ok(column) = subquery.schema().columns().into_iter().exactly_one() else {
            return not_impl_err!("a value is compared with several columns");
        };
        if let Some((conditions, mut columns)) = self.correlated_row(subquery)? {
            let truth = binary_expr(value.clone(), op, columns.swap_remove(0));
            return Ok(conjunction(conditions).map_or(truth.clone(), |exists| exists.is_true().and(truth)));
        }
        let side = |outer: &Self, rows: &LogicalPlan| {
            let correlation = outer.correlation(rows);
            outer.side(correlation.lift(rows)?, vec![column.clone()], &correlation)
        };
        let Side { plan, mut on, mut columns } = side(self, subquery)?;
        let (own, field) = (columns.swap_remove(0), subquery.schema().field(0));
        let is_nullable = value.nullable(self.rows.schema())?;
        let is_key = op == Operator::Eq && can_hash(field.data_type()) && value.any_column_refs();
        let is_constant = outer_columns(subquery).is_empty() && !value.contains_outer();
        if asked == Asked::Required(Truth::False) && (is_nullable || field.is_nullable()) && is_key && is_constant {
            // DataFusion's anti join can see to the NULLs itself, if the comparison is its one key.
            if let LogicalPlan::Join(anti) = join(self.rows.clone(), JoinType::LeftAnti, plan, vec![])? {
                let on = vec![(value.clone(), own)];
                self.rows = LogicalPlan::Join(Join { on, filter: None, null_aware: true, ..anti });
            }
            return Ok(lit(false));
        }
        on.insert(0, binary_expr(value.clone(), op, own));
        let found = self.matches(plan, on, asked)?;
        if matches!(asked, Asked::Required(Truth::True) | Asked::Whether(Truth::True)) {
            return Ok(found);
        }
        let mut unknown = lit(false);
        if field.is_nullable() {
            let nulls = side(self, &filter(subquery.clone(), [Expr::Column(column.clone()).is_null()])?)?;
            unknown = self.matches(nulls.plan, nulls.on, asked)?;
        }
        if is_nullable {
            let rows = side(self, subquery)?;
            unknown = unknown.or(value.clone().is_null().and(self.matches(rows.plan, rows.on, Asked::Value)?));
        }
        match asked {
            Asked::Value => when(found, lit(true)).when(unknown, lit(ScalarValue::Boolean(None))).otherwise(lit(false)),
            _ => Ok(found.or(unknown)),
        }
    }

    /// The join to a subquery that reads the columns `read` of these rows.
    pub fn lateral(
        mut self,
        kind: JoinType,
        right: &LogicalPlan,
        read: Vec<Column>,
        on: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        let left = columns_of(&self.rows);
        if has_correlated_subquery(right) {
            return not_impl_err!("a LATERAL holds a subquery that is still correlated");
        }
        let over = |columns: &[Expr]| -> Result<Vec<Expr>> {
            on.iter().map(|part| by_position(part.clone(), right.schema(), columns)).collect()
        };
        let columns = if let Some((conditions, columns)) = self.single_row(right, read.clone())? {
            let conditions = [conditions, over(&columns)?].concat();
            match kind {
                JoinType::Inner | JoinType::LeftSemi => self.rows = filter(self.rows, conditions.clone())?,
                JoinType::Left => {}
                _ => return not_impl_err!("a LATERAL in a {kind} join"),
            }
            let guard = if kind == JoinType::Left { &conditions[..] } else { &[] };
            columns.into_iter().map(|column| only_if(guard, column)).try_collect()?
        } else {
            let correlation = Correlation { outer: &self.before, columns: read, names: self.names };
            let side = self.side(correlation.lift(right)?, right.schema().columns(), &correlation)?;
            self.join(kind, side.plan, [side.on, over(&side.columns)?].concat())?;
            side.columns
        };
        let named =
            columns.into_iter().zip(right.schema().iter()).filter(|_| matches!(kind, JoinType::Inner | JoinType::Left));
        let named = named.map(|(column, (table, field))| column.alias_qualified(table.cloned(), field.name()));
        project(self.rows, left.into_iter().chain(named))
    }
}

/// `value` where all `conditions` are true, and otherwise NULL.
fn only_if(conditions: &[Expr], value: Expr) -> Result<Expr> {
    conjunction(conditions.iter().cloned()).map_or(Ok(value.clone()), |condition| when(condition, value).end())
}

/// Whether an expression of `plan` still holds a correlated subquery, into which nothing here looks.
fn has_correlated_subquery(plan: &LogicalPlan) -> bool {
    let is_correlated = |expr: &Expr| Ok(subquery_of(expr).is_some_and(|own| !own.outer_ref_columns.is_empty()));
    let has_one = |plan: &LogicalPlan| plan.expressions().iter().any(|expr| expr.exists(is_correlated).unwrap_or(true));
    plan.exists(|plan| Ok(has_one(plan))).unwrap_or(true)
}
