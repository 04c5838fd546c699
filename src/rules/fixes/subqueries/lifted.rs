//! A subquery with its correlation taken out.

use datafusion::common::{Column, Result};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, JoinType, LogicalPlan, Operator, SortExpr, binary_expr,
};
use itertools::Itertools;

use super::build::{columns_of, filter, join, project, substitute};
use super::domain::Correlation;

/// The rows of the subquery for all outer rows at once.
pub struct Lifted {
    /// It has the subquery's columns under their names, and those that the other fields read.
    pub plan: LogicalPlan,
    pub link: Link,
    /// The keys of the subquery's `ORDER BY`, for a `LIMIT` above.
    pub order: Vec<SortExpr>,
    /// Whether no outer row has more than one row.
    pub is_single: bool,
}

/// Which rows belong to an outer row.
pub enum Link {
    /// Those that satisfy these conditions.
    Conditions(Vec<Expr>),
    /// Those that have its value of the domain in these columns.
    Domain(Vec<Expr>),
}

impl Lifted {
    pub fn new(plan: LogicalPlan, link: Link) -> Self {
        Self { plan, link, order: vec![], is_single: false }
    }

    pub fn conditions(&self, correlation: &Correlation) -> Result<Vec<Expr>> {
        match &self.link {
            Link::Conditions(conditions) => Ok(conditions.clone()),
            Link::Domain(domain) => correlation.matching(domain),
        }
    }

    /// The columns that must be carried to the top.
    pub fn carried(&self) -> Vec<Column> {
        let (Link::Conditions(exprs) | Link::Domain(exprs)) = &self.link;
        let exprs = exprs.iter().chain(self.order.iter().map(|key| &key.expr));
        exprs.flat_map(|expr| expr.column_refs().into_iter().sorted()).unique().cloned().collect()
    }

    /// The same rows in `plan`, which has each carried column `old[i]` as `new[i]`.
    pub fn moved(mut self, plan: LogicalPlan, old: &[Column], new: &[Expr]) -> Result<Self> {
        let (Link::Conditions(exprs) | Link::Domain(exprs)) = &mut self.link;
        for expr in exprs.iter_mut().chain(self.order.iter_mut().map(|key| &mut key.expr)) {
            let renamed = |expr: &Expr| Some(new[old.iter().position(|own| Some(own) == expr.try_as_col())?].clone());
            *expr = substitute(std::mem::take(expr), renamed)?;
        }
        Ok(Self { plan, ..self })
    }

    pub fn filter(mut self, conditions: Vec<Expr>, correlation: &Correlation) -> Result<Self> {
        let (correlated, mut own): (Vec<_>, Vec<_>) = conditions.into_iter().partition(|part| correlation.is_in(part));
        for condition in correlated {
            match &mut self.link {
                Link::Conditions(conditions) => conditions.push(condition),
                Link::Domain(domain) => own.push(correlation.over_domain(condition, domain)?),
            }
        }
        Ok(Self { plan: filter(self.plan, own)?, ..self })
    }

    /// Joins the rows to the domain, so that any expression can read the outer columns. Also gives the domain's columns.
    pub fn bind(self, correlation: &Correlation) -> Result<(Self, Vec<Expr>)> {
        let conditions = match &self.link {
            Link::Domain(domain) => {
                let domain = domain.clone();
                return Ok((self, domain));
            }
            Link::Conditions(conditions) => conditions.iter().cloned(),
        };
        let (values, domain) = correlation.domain()?;
        let on = conditions.map(|condition| correlation.over_domain(condition, &domain)).try_collect()?;
        let plan = join(self.plan, JoinType::Inner, values, on)?;
        Ok((Self { plan, link: Link::Domain(domain.clone()), ..self }, domain))
    }

    /// Gives columns whose values divide the rows into parts, so that each outer row has all of one part or no row. An
    /// operator that then works on each part alone does what it would do for each outer row.
    ///
    /// The inner sides of equalities are such columns, since `=` and `GROUP BY` agree on values of one type.
    pub fn partition(mut self, correlation: &Correlation) -> Result<(Self, Vec<Expr>)> {
        let Link::Conditions(conditions) = &self.link else { return self.bind(correlation) };
        let (mut keys, mut computed, mut rewritten) = (vec![], vec![], vec![]);
        for condition in conditions {
            if !condition.any_column_refs() {
                rewritten.push(condition.clone());
                continue;
            }
            let Some((mut key, op, outer)) = self.as_equality(condition, correlation) else {
                return self.bind(correlation);
            };
            if key.try_as_col().is_none() {
                let (value, column) = correlation.names.column("key", key);
                computed.push(value);
                key = column;
            }
            rewritten.push(binary_expr(key.clone(), op, outer));
            keys.push(key);
        }
        if !computed.is_empty() {
            let columns = columns_of(&self.plan);
            self.plan = project(self.plan, columns.into_iter().chain(computed))?;
        }
        Ok((Self { link: Link::Conditions(rewritten), ..self }, keys.into_iter().unique().collect()))
    }

    /// The inner side, the operator and the outer side.
    fn as_equality(&self, condition: &Expr, correlation: &Correlation) -> Option<(Expr, Operator, Expr)> {
        let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right }) =
            condition
        else {
            return None;
        };
        let is_split = |(inner, outer): &(&Expr, &Expr)| !correlation.is_in(inner) && !outer.any_column_refs();
        let (inner, outer) = [(&**left, &**right), (right, left)].into_iter().find(is_split)?;
        let data_type = |expr: &Expr| expr.get_type(self.plan.schema()).ok();
        (data_type(inner)? == data_type(outer)?).then(|| (inner.clone(), *op, outer.clone()))
    }
}
