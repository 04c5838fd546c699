//! One attempt to read an aggregate, and what comes of it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan};
use itertools::Itertools;
use sharpcq_core::query::Query;

use super::aggregates::{Tasks, plan};
use super::alternatives::{Bodies, Unions};
use super::declined::{Result, decline};
use super::effort::GREAT;
use super::expr::is_movable;
use super::finish::Finish;
use super::implied::share_filters;
use super::joins::{Failures, Flattener, union_below};
use super::rival::{Describer, Rival};
use super::sources::{Deferred, Sources};
use super::top::Top;
use super::views::{ViewPlan, read_views};
use crate::functions::DecimalCount;
use crate::identity::has_operator;
use crate::plan::{Best, CountPlan, Task, WIDE_COUNT_TYPE};
use crate::usual::Usual;

pub struct Recognized {
    pub plan: CountPlan,
    /// The plan of each source.
    pub inputs: Vec<LogicalPlan>,
    /// The expressions that the plan refers to.
    pub exprs: Vec<Deferred>,
    /// The schema of the rows that the tasks give.
    pub schema: SchemaRef,
    pub finish: Finish,
    pub rival: Rival,
    pub top: Option<Top>,
    /// Whether the aggregate is two in the stock plan.
    pub is_stacked: bool,
    /// What a user should know about how the query was read.
    pub notes: Vec<String>,
    /// Whether an input computes something that may fail on rows outside the join.
    pub failures: Failures,
}

impl Recognized {
    /// The groups that are read, if the count of one task tells.
    pub fn best(&self) -> Option<Best> {
        let (groups, key, are_greatest) = self.top.as_ref()?.first_key()?;
        let column = self.schema.index_of(self.finish.count_behind(key)?.name()).ok()?;
        let tasks = self.plan.tasks.iter().filter(|task| task.counts_into(column));
        (tasks.count() == 1).then_some(Best { column, groups, are_greatest })
    }

    /// Whether some count must be exact beyond 64 bits.
    pub fn is_wide(&self) -> bool {
        let is_count = |column: usize| self.plan.tasks.iter().any(|task| task.counts_into(column));
        self.schema.fields().iter().enumerate().any(|(at, field)| *field.data_type() == WIDE_COUNT_TYPE && is_count(at))
    }
}

pub struct Attempt<'a> {
    pub aggregate: &'a Aggregate,
    pub is_stacked: bool,
    /// Its input as a union, if that differs.
    pub expanded: Option<&'a LogicalPlan>,
    pub unions: Unions,
    pub views: &'a [ViewPlan],
    pub top: Option<&'a Top>,
    /// Whether the stock plan may be chosen in its place.
    pub has_rival: bool,
}

/// Whether DataFusion would keep a set for each group, or of rows of several columns. That is slow even without a join.
pub fn keeps_many_sets(aggregate: &Aggregate) -> bool {
    aggregate.aggr_expr.iter().any(|call| {
        let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return false };
        let is_nested = |arg: &Expr| arg.get_type(aggregate.input.schema()).is_ok_and(|own| own.is_nested());
        let has_many = || !aggregate.group_expr.is_empty() || call.params.args.iter().any(is_nested);
        call.params.distinct && matches!(call.func.name(), "count" | DecimalCount::NAME) && has_many()
    })
}

impl Attempt<'_> {
    pub fn run(&self, flattener: &mut Flattener) -> Result<Recognized> {
        let aggregate = self.aggregate;
        if !aggregate.group_expr.iter().chain(&aggregate.aggr_expr).all(is_movable) {
            return decline(
                "a group key or an aggregate has a volatile function or a subquery: compute it in a table of its own",
            );
        }
        let mut bodies = flattener.bodies(self.expanded.unwrap_or(&aggregate.input), self.unions)?;
        bodies.all.iter().for_each(|body| share_filters(&mut flattener.leaves, body));
        let obstacles = flattener.leaves.iter().filter_map(|leaf| Some((&leaf.alias, leaf.obstacle()?)));
        let mut notes =
            obstacles.map(|(alias, what)| format!("{alias} is one opaque atom because of {what}")).collect_vec();
        if bodies.all.iter().all(|body| body.leaves.len() == 1) && (self.is_stacked || !keeps_many_sets(aggregate)) {
            let advice = (!notes.is_empty())
                .then(|| "a count can see through joins, filters and DISTINCT, so move the rest below them".into());
            return decline(notes.into_iter().chain(["there is no join to decompose".into()]).chain(advice).join("; "));
        }

        let mut sources = Sources::default();
        let views = read_views(self.views, flattener, &mut sources, &mut notes);
        let Tasks { tasks, fields, finish, lists_values } = plan(aggregate, flattener, &bodies, &views, &mut sources)?;
        let plan = sources.plan(tasks);
        // The stock plan has a join for each absent row too.
        bodies
            .all
            .iter_mut()
            .chain(&mut bodies.branches)
            .for_each(|body| *body = body.with_present(0..body.absent.len()));
        let rival = self.rival(Describer { flattener, sources: &mut sources }, &bodies, &plan, lists_values)?;
        let (inputs, exprs) = sources.finish()?;
        Ok(Recognized {
            plan,
            inputs,
            exprs,
            schema: Arc::new(Schema::new_with_metadata(fields, aggregate.schema.metadata().clone())),
            finish,
            rival,
            top: self.top.cloned(),
            is_stacked: self.is_stacked,
            notes,
            failures: if flattener.has_risked.get() { Failures::Risked } else { Failures::Avoided },
        })
    }

    fn rival(&self, mut describer: Describer, bodies: &Bodies, plan: &CountPlan, lists_values: bool) -> Result<Rival> {
        let Aggregate { input, aggr_expr, .. } = self.aggregate;
        if !self.has_rival {
            return Ok(Rival::Barred);
        }
        let stops_early = aggr_expr.is_empty() && self.top.is_some_and(Top::takes_any_rows);
        let is_filtered = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Join(join) if join.filter.is_some());
        let has_other_joins =
            self.expanded.is_some() && (union_below(input).is_some() || has_operator(input, is_filtered));
        let computed = describer.sources.computed(&describer.flattener.leaves);
        let may_waste =
            bodies.all.iter().any(|body| body.leaves.len() > 1) && computed.iter().any(|own| own.effort >= GREAT);
        if stops_early || has_other_joins || may_waste || !describer.has_only_parts_of(input, &bodies.all) {
            return Ok(Rival::GoesFirst);
        }
        // A FULL JOIN costs about what its first branch does.
        let branches = if self.expanded.is_some() { &bodies.branches[..1] } else { &bodies.branches };
        let (branches, unread): (Vec<_>, Vec<_>) = branches.iter().map(|body| describer.split(body)).unzip();
        let unread = unread.concat();
        if !unread.is_empty() && plan.tasks.iter().any(Task::is_cyclic) {
            return Ok(Rival::GoesFirst);
        }
        let tables = |query: &Query| query.atoms.iter().map(|atom| atom.table).collect_vec();
        let usual = Usual {
            branches: branches.iter().map(|body| describer.chain(body)).try_collect()?,
            work: describer.work(self.aggregate, &branches[0], self.is_stacked),
            computed,
            lists_values,
            relates_tables: plan.tasks.iter().any(|task: &Task| tables(&task.query) != tables(&task.written)),
        };
        if !unread.is_empty() {
            return Ok(Rival::Burdened(usual, unread));
        }
        Ok(Rival::Weighed(usual, branches.iter().map(|body| describer.reuse(body)).flatten_ok().try_collect()?))
    }
}
