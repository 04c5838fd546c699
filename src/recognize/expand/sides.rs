//! A join taken apart, and put together again as another kind of join.

use std::sync::Arc;

use datafusion::common::{Column, DFSchemaRef, JoinConstraint, NullEquality, Result};
use datafusion::logical_expr::utils::{
    can_hash, conjunction, find_valid_equijoin_key_pair, split_conjunction, split_conjunction_owned,
};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, JoinType, LogicalPlan, Operator, Projection, lit,
};
use itertools::Itertools;

use crate::logical::{columns_of, filter, project};
use crate::recognize::alternatives::MAX_ALTERNATIVES;
use crate::recognize::expr::{absent, disjuncts, guarded};
use crate::recognize::failure::never_fails;
use crate::recognize::joins::reaches_join;
use crate::recognize::leaf::unique;

#[derive(Clone)]
pub struct Sides {
    /// The side whose rows are kept even without a match. Of an inner join, the left one.
    pub kept: LogicalPlan,
    pub other: LogicalPlan,
    pub keys: Vec<(Expr, Expr)>,
    pub nulls: NullEquality,
    pub conditions: Vec<Expr>,
}

impl Sides {
    pub fn of(join: &Join) -> Self {
        use JoinType::*;
        let (mut kept, mut other, mut keys) = ((*join.left).clone(), (*join.right).clone(), join.on.clone());
        if matches!(join.join_type, Right | RightSemi | RightAnti | RightMark) {
            std::mem::swap(&mut kept, &mut other);
            keys.iter_mut().for_each(|(left, right)| std::mem::swap(left, right));
        }
        let nulls = if keys.is_empty() { NullEquality::NullEqualsNothing } else { join.null_equality };
        Self { kept, other, keys, nulls, conditions: join.filter.clone().map_or(vec![], split_conjunction_owned) }
    }

    /// The position of an `OR` that has an equality between the sides, and its alternatives. They become keys, which are
    /// computed on every row, so none may fail.
    pub fn choice(&self) -> Option<(usize, Vec<Expr>)> {
        let schema = self.kept.schema().join(self.other.schema()).ok()?;
        let is_choice = |(position, alternatives): &(usize, Vec<Expr>)| {
            (2..=MAX_ALTERNATIVES).contains(&alternatives.len())
                && alternatives.iter().flat_map(split_conjunction).any(|part| self.as_key(part).is_some())
                && never_fails(&self.conditions[*position], &schema)
        };
        self.conditions.iter().map(disjuncts).enumerate().filter(is_choice).exactly_one().ok()
    }

    fn as_key(&self, condition: &Expr) -> Option<(Expr, Expr)> {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return None };
        let (kept, other) =
            find_valid_equijoin_key_pair(left, right, self.kept.schema(), self.other.schema()).ok()??;
        let is_hashable = can_hash(&kept.get_type(self.kept.schema()).ok()?);
        (is_hashable && self.nulls == NullEquality::NullEqualsNothing).then_some((kept, other))
    }

    /// The same sides under each alternative of the condition.
    fn alternatives(self) -> Result<Vec<Self>> {
        let Some((position, alternatives)) = self.choice() else { return Ok(vec![self]) };
        let under = |alternative| {
            let mut sides = self.clone();
            sides.conditions.remove(position);
            split_conjunction_owned(alternative).into_iter().try_fold(sides, Self::with)?.with_some_key()
        };
        alternatives.into_iter().map(under).collect()
    }

    fn with(mut self, condition: Expr) -> Result<Self> {
        match self.as_key(&condition) {
            Some(key) => self.keys.push(key),
            None if reads_only(&condition, &self.other) => self.other = filter(self.other, [condition])?,
            None => self.conditions.push(condition),
        }
        Ok(self)
    }

    /// Without keys, conditions on the kept side alone become one.
    fn with_some_key(mut self) -> Result<Self> {
        if self.keys.is_empty()
            && self.conditions.iter().all(|condition| reads_only(condition, &self.kept))
            && let Some(condition) = conjunction(std::mem::take(&mut self.conditions))
        {
            let present;
            (self.other, present) = with_column(self.other, "present", lit(true), &self.kept)?;
            self.keys.push((guarded(condition, lit(true)), present));
        }
        Ok(self)
    }

    pub fn join(self, kind: JoinType) -> Result<LogicalPlan> {
        let Self { kept, mut other, keys, nulls, conditions } = self;
        if kind != JoinType::Inner && reaches_join(&other) {
            // Only these values of it matter, and they are far fewer than its rows.
            let read = keys.iter().map(|(_, own)| own).chain(&conditions).flat_map(Expr::column_refs);
            let read = read.filter(|column| other.schema().has_column(column)).sorted().dedup().cloned().collect_vec();
            other = project(other, read.into_iter().map(Expr::Column))?;
        }
        let (kept, other, filter) = (Arc::new(kept), Arc::new(other), conjunction(conditions));
        Join::try_new(kept, other, keys, filter, kind, JoinConstraint::On, nulls, false).map(LogicalPlan::Join)
    }

    /// The inner join. It may have more columns.
    pub fn joined(self) -> Result<LogicalPlan> {
        self.over_elements()?.join(JoinType::Inner)
    }

    /// The rows of the kept side that a semi or an anti join gives. They may have more columns.
    pub fn filtered(self, kind: JoinType) -> Result<LogicalPlan> {
        if kind == JoinType::LeftSemi && self.choice().is_some() {
            return self.marked().and_then(|(rows, mark)| filter(rows, [mark]));
        }
        let rows = self.kept.clone();
        let next = |kept, sides: Self| Self { kept, ..sides.for_a_test()? }.join(kind);
        self.alternatives()?.into_iter().try_fold(rows, next)
    }

    /// The rows of the kept side with more columns, and whether each has a match.
    pub fn marked(self) -> Result<(LogicalPlan, Expr)> {
        let (mut rows, mut any) = (self.kept.clone(), None::<Expr>);
        for sides in self.alternatives()? {
            let sides = Self { kept: rows, ..sides.for_a_test()? };
            let name = fresh("match", [&sides.kept, &sides.other]);
            let marked = sides.join(JoinType::LeftMark)?;
            let mut columns = columns_of(&marked);
            let mark = columns.pop().map(|mark| mark.alias(&name));
            rows = project(marked, columns.into_iter().chain(mark))?;
            any = any.into_iter().chain([Expr::Column(Column::from_name(name))]).reduce(Expr::or);
        }
        Ok((rows, any.unwrap_or(lit(false))))
    }
}

pub fn reads_only(expr: &Expr, plan: &LogicalPlan) -> bool {
    expr.any_column_refs() && expr.column_refs().into_iter().all(|column| plan.schema().has_column(column))
}

/// A name that no column of `plans` has.
pub fn fresh(stem: &str, plans: [&LogicalPlan; 2]) -> String {
    unique(stem, |name| plans.iter().any(|plan| plan.schema().has_column_with_unqualified_name(name)))
}

/// `plan` with `value` as one more column, and that column. `beside` is what it will be joined to.
pub fn with_column(plan: LogicalPlan, stem: &str, value: Expr, beside: &LogicalPlan) -> Result<(LogicalPlan, Expr)> {
    let (name, columns) = (fresh(stem, [&plan, beside]), columns_of(&plan));
    Ok((project(plan, columns.into_iter().chain([value.alias(&name)]))?, Expr::Column(Column::from_name(name))))
}

/// The columns `schema`, which are NULL where `rows` lacks them.
pub fn padded(rows: LogicalPlan, schema: &DFSchemaRef) -> Result<LogicalPlan> {
    let present = rows.schema().columns();
    let columns =
        schema.columns().into_iter().zip(schema.fields()).map(|(column, field)| match present.contains(&column) {
            true => Ok(Expr::Column(column)),
            false => absent(field.data_type()),
        });
    with_schema(rows, columns.collect::<Result<Vec<_>>>()?, schema)
}

pub fn with_schema(
    rows: LogicalPlan,
    values: impl IntoIterator<Item = Expr>,
    schema: &DFSchemaRef,
) -> Result<LogicalPlan> {
    let named = |(value, column): (Expr, Column)| match value.try_as_col() == Some(&column) {
        true => value,
        false => value.alias_qualified(column.relation, column.name),
    };
    let columns = values.into_iter().zip(schema.columns()).map(named).collect();
    Projection::try_new_with_schema(columns, Arc::new(rows), Arc::clone(schema)).map(LogicalPlan::Projection)
}
