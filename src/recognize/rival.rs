//! How the stock plan gets its chance against the count.

use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan};
use itertools::Itertools;
use sharpcq_core::query::{ColumnId, SourceId};

use super::declined::Result;
use super::joins::{Body, Flattener};
use super::leaf::{Base, Leaf};
use super::picks::is_pick;
use super::sources::Sources;
use crate::identity::{has_operator, is_same_plan, reads_files};
use crate::usual::{Chain, Hashed, JoinKind, Joined, Key, RowWork, Usual};

pub enum Rival {
    /// It has none, since the count is to run whatever it costs.
    Barred,
    /// It also joins these tables, which the count does without. Unless they are small, it is not even weighed.
    Burdened(Usual, Vec<LogicalPlan>),
    /// It runs first, for as long as its joins multiply no rows. What the count would load is not what it reads.
    GoesFirst,
    /// It is weighed against the count once the smaller inputs are loaded, and takes them over if it wins.
    Weighed(Usual, Vec<Reuse>),
}

/// A part of the stock plan whose rows a source has.
#[derive(Clone)]
pub struct Reuse {
    pub plan: LogicalPlan,
    pub source: SourceId,
    pub columns: Vec<ColumnId>,
}

pub struct Describer<'a> {
    pub flattener: &'a Flattener,
    pub sources: &'a mut Sources,
}

impl Describer<'_> {
    /// Whether every source of `bodies` is a part of `stock` as it stands.
    pub fn has_only_parts_of(&self, stock: &LogicalPlan, bodies: &[Body]) -> bool {
        let leaves = bodies.iter().flat_map(|body| &body.leaves).map(|&leaf| &self.flattener.leaves[leaf]);
        let mut read = leaves.filter(|leaf| self.sources.source_of(leaf).is_some());
        read.all(|leaf| has_operator(stock, |part| is_same_plan(part, &leaf.plan)))
    }

    /// `body` with only the leaves that the count reads, and the plans of the others.
    pub fn split(&self, body: &Body) -> (Body, Vec<LogicalPlan>) {
        let leaves = &self.flattener.leaves;
        let (read, unread): (_, Vec<_>) =
            body.leaves.iter().partition(|&&leaf| self.sources.source_of(&leaves[leaf]).is_some());
        (
            Body { leaves: read, ..body.clone() },
            unread.into_iter().map(|leaf: usize| leaves[leaf].plan.clone()).collect(),
        )
    }

    /// Gives the sources all columns of the leaves of `body`.
    pub fn reuse(&mut self, body: &Body) -> Result<Vec<Reuse>> {
        let mut all = vec![];
        for leaf in body.leaves.iter().map(|&leaf| &self.flattener.leaves[leaf]) {
            let columns = leaf.outputs().into_iter().take(leaf.plan.schema().fields().len());
            let columns = columns.map(|column| self.sources.load(leaf, &column)).try_collect()?;
            all.extend(self.sources.source_of(leaf).map(|source| Reuse { plan: leaf.plan.clone(), source, columns }));
        }
        Ok(all)
    }

    /// The leaves in the order in which they are written, but each as soon as a key leads to it.
    pub fn chain(&mut self, body: &Body) -> Result<Chain> {
        let (flattener, leaves) = (self.flattener, &self.flattener.leaves);
        let outers = || body.leaves.iter().filter_map(|&leaf| leaves[leaf].outer.as_ref());
        let keys = body.keys.iter().map(|(left, right, _)| (left, right));
        let keys = keys.chain(outers().flat_map(|outer| &outer.keys).map(|(left, right)| (left, right)));
        let leaf_of = |value: &Expr| flattener.leaves_of(value).into_iter().exactly_one().ok();
        let keys = keys.filter_map(|(left, right)| Some(((leaf_of(left)?, left), (leaf_of(right)?, right))));
        let keys = keys.flat_map(|(left, right)| [(left, right), (right, left)]).collect_vec();

        let (mut open, mut order, mut tables) = (body.leaves.clone(), vec![], vec![]);
        while !open.is_empty() {
            let is_reached =
                |leaf: &usize| keys.iter().any(|(own, theirs)| own.0 == *leaf && order.contains(&theirs.0));
            let next = open.remove(open.iter().position(is_reached).unwrap_or(0));
            let (leaf, mut own_keys): (&Leaf, _) = (&leaves[next], vec![]);
            for (own, theirs) in keys.iter().filter(|(own, _)| own.0 == next) {
                let Some(table) = order.iter().position(|&earlier| earlier == theirs.0) else { continue };
                let (own, theirs) = (self.sources.load(leaf, own.1)?, self.sources.load(&leaves[theirs.0], theirs.1)?);
                own_keys.push(Key { own, table, theirs });
            }
            let kind = match (&leaf.outer, body.tested.contains(&next)) {
                (None, false) => JoinKind::Inner,
                (None, true) => JoinKind::Semi,
                (Some(_), false) => JoinKind::Outer,
                (Some(_), true) => JoinKind::Mark,
            };
            let is_alone = !matches!(&leaf.base, Base::Table(scan) if reads_files(scan))
                || body.leaves.iter().all(|&other| other == next || !leaves[other].base.is_same(&leaf.base));
            let source = self.sources.source_of(leaf);
            tables.extend(source.map(|source| Joined { source, kind, keys: own_keys, is_alone }));
            order.push(next);
        }
        let compares = |condition: &Expr| flattener.leaves_of(condition).len() > 1;
        let is_filtered =
            body.conditions.iter().chain(&body.late).any(compares) || outers().any(|outer| outer.filter.is_some());
        Ok(Chain { tables, is_filtered })
    }

    /// `aggregate` is as the user wrote it. If `is_stacked`, DataFusion has made a `GROUP BY` of its distinct count.
    pub fn work(&self, aggregate: &Aggregate, body: &Body, is_stacked: bool) -> Vec<RowWork> {
        let kind = |data_type| Hashed::of(&data_type);
        let hashed = |expr: &Expr| expr.get_type(aggregate.input.schema()).map_or(Hashed::Fixed, kind);
        let call = |expr: &Expr| match expr.clone().unalias_nested().data {
            call if is_pick(&call) => RowWork::Pick,
            Expr::AggregateFunction(call) if call.params.distinct && !call.params.args.is_empty() => {
                let value = hashed(&call.params.args[0]);
                if is_stacked || (aggregate.group_expr.is_empty() && !matches!(value, Hashed::Nested)) {
                    RowWork::Hash(value)
                } else {
                    RowWork::HashInGroup(value)
                }
            }
            Expr::AggregateFunction(call)
                if matches!(call.func.name(), "min" | "max")
                    && call.params.args.iter().map(hashed).contains(&Hashed::Text) =>
            {
                RowWork::CompareText
            }
            _ => RowWork::Accumulate,
        };
        let distinct = body.identity.iter().filter_map(|value| value.get_type(self.flattener.schema()).ok()).map(kind);
        let keys = aggregate.group_expr.iter().map(hashed).chain(distinct).map(RowWork::Hash);
        keys.chain(aggregate.aggr_expr.iter().map(call)).collect()
    }
}
