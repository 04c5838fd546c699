//! Takes the correlation out of a plan, operator by operator, from the bottom up.
//!
//! ```sql
//! SELECT max(y) FROM b WHERE b.k = o.k GROUP BY b.g
//! -- is, for each row of o, the rows with k = o.k of
//! SELECT max(y), k FROM b GROUP BY b.g, k
//! ```
//!
//! A condition passes an operator that treats each row alone. One that looks at several rows is given a
//! [partition](Lifted::partition). Wherever neither will do, the rows are [joined to the domain](Lifted::bind).

use std::sync::Arc;

use datafusion::common::{Column, Result, not_impl_err};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, ExprSchemable, FetchType, Join, JoinType, LogicalPlan, LogicalPlanBuilder,
    SkipType, SortExpr, Union, Unnest, Window, lit, when,
};
use itertools::Itertools;

use super::build::{columns_of, filter, group, join, on_as_filter, project, same};
use super::domain::Correlation;
use super::lifted::{Lifted, Link};
use crate::rules::plans::refresh_schema;

impl Correlation<'_> {
    #[recursive::recursive]
    pub fn lift(&self, plan: &LogicalPlan) -> Result<Lifted> {
        if !self.is_below(plan) {
            let is_single = plan.max_rows().is_some_and(|rows| rows <= 1) && matches!(plan, LogicalPlan::Limit(_));
            return Ok(Lifted { is_single, ..Lifted::new(plan.clone(), Link::Conditions(vec![])) });
        }
        match plan {
            LogicalPlan::Subquery(lateral) => self.lift(&lateral.subquery),
            LogicalPlan::Filter(node) => {
                self.lift(&node.input)?.filter(split_conjunction_owned(node.predicate.clone()), self)
            }
            LogicalPlan::Projection(node) => self.project(self.lift(&node.input)?, &node.expr),
            LogicalPlan::SubqueryAlias(node) => {
                let input = self.project(self.lift(&node.input)?, &columns_of(&node.input))?;
                let old = input.plan.schema().columns();
                let aliased = LogicalPlanBuilder::from(input.plan.clone()).alias(node.alias.clone())?.build()?;
                input.moved(aliased.clone(), &old, &columns_of(&aliased))
            }
            LogicalPlan::Join(node) => self.join(node),
            LogicalPlan::Aggregate(node) if node.group_expr.is_empty() => self.total(node),
            LogicalPlan::Aggregate(node) => self.group(&node.input, &node.group_expr, &node.aggr_expr),
            LogicalPlan::Distinct(Distinct::All(input)) => self.group(input, &columns_of(input), &[]),
            LogicalPlan::Distinct(Distinct::On(node)) => self.distinct_on(node),
            LogicalPlan::Window(node) => self.window(node),
            LogicalPlan::Sort(node) => {
                let input = self.sort(self.lift(&node.input)?, &node.expr)?;
                if node.fetch.is_some() { self.limit(input, vec![], 0, node.fetch) } else { Ok(input) }
            }
            LogicalPlan::Limit(node) => match (node.get_skip_type()?, node.get_fetch_type()?) {
                (SkipType::Literal(skip), FetchType::Literal(fetch)) => {
                    self.limit(self.lift(&node.input)?, vec![], skip, fetch)
                }
                _ => not_impl_err!("the LIMIT of a correlated subquery is not a number"),
            },
            LogicalPlan::Union(node) => self.union(node),
            LogicalPlan::Unnest(Unnest { input, exec_columns, options, .. }) => {
                let input = self.lift(input)?;
                let rows = LogicalPlanBuilder::from(input.plan);
                let rows = rows.unnest_columns_with_options(exec_columns.clone(), options.clone())?;
                Ok(Lifted::new(rows.build()?, input.link))
            }
            other => not_impl_err!("a correlated subquery has the operator {}", other.display()),
        }
    }

    /// `input`, joined to the domain if `exprs` read the outer columns, and `exprs` over that under their own names.
    fn evaluate(&self, input: Lifted, exprs: &[Expr]) -> Result<(Lifted, Vec<Expr>)> {
        if !exprs.iter().any(|expr| self.is_in(expr)) {
            return Ok((input, exprs.to_vec()));
        }
        let (input, domain) = input.bind(self)?;
        let names = NamePreserver::new_for_projection();
        let exprs = exprs.iter().map(|expr| Ok(names.save(expr).restore(self.over_domain(expr.clone(), &domain)?)));
        Ok((input, exprs.collect::<Result<_>>()?))
    }

    /// The columns `exprs`, and after them the carried ones under fresh names.
    fn project(&self, input: Lifted, exprs: &[Expr]) -> Result<Lifted> {
        let (input, exprs) = self.evaluate(input, exprs)?;
        let carried = input.carried();
        let copy = |column: &Column| self.names.column(&column.name, Expr::Column(column.clone()));
        let (copies, columns): (Vec<_>, Vec<_>) = carried.iter().map(copy).unzip();
        let plan = project(input.plan.clone(), exprs.into_iter().chain(copies))?;
        input.moved(plan, &carried, &columns)
    }

    /// Groups within each part. Without `keys`, an outer row that has no rows gets no group.
    pub fn group(&self, input: &LogicalPlan, keys: &[Expr], calls: &[Expr]) -> Result<Lifted> {
        if matches!(keys, [Expr::GroupingSet(_)]) {
            return not_impl_err!("a correlated subquery has grouping sets");
        }
        let (input, mut exprs) = self.evaluate(self.lift(input)?, &[keys, calls].concat())?;
        let calls = exprs.split_off(keys.len());
        let (input, parts) = input.partition(self)?;
        let is_single = input.is_single || exprs.iter().all(|key| parts.contains(key));
        Ok(Lifted { is_single, ..Lifted::new(group(input.plan, exprs.into_iter().chain(parts), calls)?, input.link) })
    }

    /// An aggregate without `GROUP BY` has a row for every value of the domain.
    fn total(&self, node: &Aggregate) -> Result<Lifted> {
        let (groups, (values, domain)) = (self.group(&node.input, &[], &node.aggr_expr)?, self.domain()?);
        let on = groups.conditions(self)?.into_iter().map(|part| self.over_domain(part, &domain)).try_collect()?;
        let results = node.aggr_expr.iter().zip(node.schema.columns()).map(|(call, column)| {
            let name = column.name.clone();
            Ok(or_empty(Expr::Column(column), call, &node.input)?.alias(name))
        });
        let columns: Vec<_> = results.chain(domain.iter().cloned().map(Ok)).collect::<Result<_>>()?;
        let plan = project(join(values, JoinType::Left, groups.plan, on)?, columns)?;
        Ok(Lifted { is_single: true, ..Lifted::new(plan, Link::Domain(domain)) })
    }

    fn window(&self, node: &Window) -> Result<Lifted> {
        let (input, calls) = self.evaluate(self.lift(&node.input)?, &node.window_expr)?;
        let (input, parts) = input.partition(self)?;
        let within_parts = |call: Expr| {
            let name = call.qualified_name().1;
            let Expr::WindowFunction(mut call) = call.unalias_nested().data else {
                return not_impl_err!("{name} is not a window function");
            };
            call.params.partition_by = parts.iter().cloned().chain(call.params.partition_by).unique().collect();
            Ok(Expr::WindowFunction(call).alias(name))
        };
        let window = Window::try_new(calls.into_iter().map(within_parts).try_collect()?, Arc::new(input.plan))?;
        Ok(Lifted { plan: LogicalPlan::Window(window), ..input })
    }

    fn sort(&self, input: Lifted, keys: &[SortExpr]) -> Result<Lifted> {
        let (input, exprs) = self.evaluate(input, &keys.iter().map(|key| key.expr.clone()).collect_vec())?;
        Ok(Lifted { order: keys.iter().zip(exprs).map(|(key, expr)| key.with_expr(expr.unalias())).collect(), ..input })
    }

    /// Keeps a range of the rows of each part, and of each value of `keys` within it.
    fn limit(&self, input: Lifted, keys: Vec<Expr>, skip: usize, fetch: Option<usize>) -> Result<Lifted> {
        let (input, parts) = input.partition(self)?;
        let is_single = input.is_single || (keys.is_empty() && fetch.is_some_and(|fetch| fetch <= 1));
        let mut call = WindowFunction::new(row_number_udwf(), vec![]);
        call.params.partition_by = parts.into_iter().chain(keys).unique().collect();
        call.params.order_by.clone_from(&input.order);
        let (call, number) = self.names.column("row", Expr::from(call));
        let numbered = LogicalPlan::Window(Window::try_new(vec![call], Arc::new(input.plan))?);
        let after = (skip > 0).then(|| number.clone().gt(lit(skip as u64)));
        let until = fetch.map(|fetch| number.lt_eq(lit(skip.saturating_add(fetch) as u64)));
        Ok(Lifted { plan: filter(numbered, after.into_iter().chain(until))?, is_single, ..input })
    }

    fn distinct_on(&self, node: &DistinctOn) -> Result<Lifted> {
        let input = self.sort(self.lift(&node.input)?, node.sort_expr.as_deref().unwrap_or_default())?;
        let (input, keys) = self.evaluate(input, &node.on_expr)?;
        let first = self.limit(input, keys.into_iter().map(Expr::unalias).collect(), 0, Some(1))?;
        self.project(first, &node.select_expr)
    }

    fn union(&self, node: &Union) -> Result<Lifted> {
        let names = self.columns.iter().map(|column| self.names.fresh(&column.name)).collect_vec();
        let branch = |branch: &Arc<LogicalPlan>| {
            // DataFusion gives a branch the names of the union in its schema alone, until that is next computed.
            let branch = &branch.as_ref().clone().recompute_schema()?;
            let (rows, domain) = self.lift(branch)?.bind(self)?;
            let own = columns_of(branch).into_iter().zip(node.schema.iter());
            let own = own.map(|(column, (table, field))| column.alias_qualified(table.cloned(), field.name()));
            project(rows.plan, own.chain(domain.into_iter().zip(&names).map(|(c, name)| c.alias(name)))).map(Arc::new)
        };
        let inputs: Vec<_> = node.inputs.iter().map(branch).try_collect()?;
        let plan = refresh_schema(LogicalPlan::Union(Union { schema: Arc::clone(inputs[0].schema()), inputs }))?;
        Ok(Lifted::new(plan, Link::Domain(names.into_iter().map(|name| Column::from_name(name).into()).collect())))
    }

    fn join(&self, node: &Join) -> Result<Lifted> {
        let (left, right, on) = (self.lift(&node.left)?, self.lift(&node.right)?, on_as_filter(node).collect_vec());
        let (kept, other, keeps_left) = match node.join_type {
            JoinType::Full => return self.full_join(left, right, on),
            JoinType::Inner if matches!(right.link, Link::Domain(_)) => (right, left, false),
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => (right, left, false),
            _ => (left, right, true),
        };
        // The other side's conditions are as good as part of the join's.
        let on = [on, other.conditions(self)?].concat();
        let (correlated, own): (Vec<_>, Vec<_>) = on.iter().cloned().partition(|part| self.is_in(part));
        let sides = |kept| if keeps_left { (kept, other.plan) } else { (other.plan, kept) };
        if node.join_type == JoinType::Inner {
            let (left, right) = sides(kept.plan);
            return Lifted::new(join(left, JoinType::Inner, right, own)?, kept.link).filter(correlated, self);
        }
        if correlated.is_empty() {
            let (left, right) = sides(kept.plan);
            let joined = LogicalPlan::Join(Join { left: Arc::new(left), right: Arc::new(right), ..node.clone() });
            return Ok(Lifted::new(joined.recompute_schema()?, kept.link));
        }
        if node.null_aware {
            return not_impl_err!("a NOT IN that is already a join is correlated");
        }
        let (kept, domain) = kept.bind(self)?;
        let on = on.into_iter().map(|part| self.over_domain(part, &domain)).try_collect()?;
        let (left, right) = sides(kept.plan);
        Ok(Lifted::new(join(left, node.join_type, right, on)?, kept.link))
    }

    fn full_join(&self, left: Lifted, right: Lifted, on: Vec<Expr>) -> Result<Lifted> {
        let ((left, ours), (right, theirs)) = (left.bind(self)?, right.bind(self)?);
        let pairs = || ours.iter().cloned().zip(theirs.iter().cloned());
        let on = on.into_iter().map(|part| self.over_domain(part, &ours));
        let joined =
            join(left.plan, JoinType::Full, right.plan, on.chain(pairs().map(|(a, b)| Ok(same(a, b)))).try_collect()?)?;
        let either =
            |(a, b): (Expr, Expr)| Ok(self.names.column("either", when(a.clone().is_not_null(), a).otherwise(b)?));
        let (merged, domain): (Vec<_>, Vec<_>) = pairs().map(either).collect::<Result<_>>()?;
        let columns = columns_of(&joined).into_iter().chain(merged);
        Ok(Lifted::new(project(joined, columns)?, Link::Domain(domain)))
    }
}

/// `result`, or where an outer join has made that NULL, what `call` gives for no rows of `input`.
pub fn or_empty(result: Expr, call: &Expr, input: &LogicalPlan) -> Result<Expr> {
    let Expr::AggregateFunction(function) = call.clone().unalias_nested().data else {
        return not_impl_err!("{call} is not an aggregate function");
    };
    match function.func.default_value(&call.get_type(input.schema())?)? {
        empty if empty.is_null() => Ok(result),
        empty => when(result.clone().is_not_null(), result).otherwise(lit(empty)),
    }
}
