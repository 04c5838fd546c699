//! Joins that keep or test the rows without a match: LEFT and RIGHT joins, NOT EXISTS, NOT IN, and EXISTS under an OR.
//!
//! ```sql
//! FROM users u LEFT JOIN posts p ON p.owner = u.id
//! WHERE NOT EXISTS (SELECT 1 FROM bans b WHERE b.user = u.id)
//! ```
//!
//! If the condition is equalities with one leaf of the kept side, the *anchor*, then the other side is padded with a
//! row of NULLs for each unmatched key, after which an inner join gives the same rows. An anti join is an outer join
//! followed by a test for that padding.
//!
//! `compared` does the same for inequalities, and `absent` subtracts an anti join on several leaves. Any other condition is left to DataFusion, but over the distinct values
//! that it reads from the kept side. The result is a leaf, joined back on those values.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, JoinConstraint, NullEquality, TableReference};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, lit};
use itertools::Itertools;

use super::declined::Result;
use super::expr::{guarded, inline, is_strict};
use super::failure::never_fails;
use super::joins::{Body, Flattener, Side, reaches_join};
use super::leaf::{Leaf, Outer, unique};
use super::supply::{self, distinct, supplier};
use crate::identity::{is_distinct, is_repeatable};

impl Flattener {
    pub fn outer(&mut self, join: &Join, kept: &Side, other: &Side) -> Result<Option<Body>> {
        let (mut body, keys) = self.side(kept, |_| true)?;
        let null_equal = join.null_equality == NullEquality::NullEqualsNull;
        let keeps_rows = keeps_rows(join);
        let (optional, root) = match self.anchor(join, kept, &body, keys.clone(), null_equal)? {
            Some((anchor, keys)) => {
                let (optional, own_keys, root) = self.optional(other, join)?;
                let keys = keys.into_iter().zip(own_keys).collect();
                self.leaves[root].outer = Some(Outer { anchor, keys, null_equal, filter: None });
                (optional, root)
            }
            None => match self.with_filter(join, (kept, other), &body, keys.clone())? {
                Some(optional) => optional,
                None => {
                    let Some(absent) = self.absent(join, other, keys)? else {
                        return self.over_distinct_values(join, kept, body);
                    };
                    body.absent.push(absent);
                    return Ok(Some(body));
                }
            },
        };

        let width = body.columns.len();
        if keeps_rows {
            body.absorb(optional);
            if join.join_type == JoinType::Right {
                body.columns.rotate_left(width);
            }
            return Ok(Some(body));
        }
        body.absorb(Body { columns: vec![], ..optional.tested() });
        let matched = self.add_marker(root)?;
        match join.join_type {
            JoinType::LeftMark | JoinType::RightMark => body.columns.push(matched.is_not_null()),
            _ => body.conditions.push(matched.is_null()),
        }
        Ok(Some(body))
    }

    /// The one leaf of the kept side that the join's condition reads, and the keys, if padding can express the join.
    fn anchor(
        &self,
        join: &Join,
        kept: &Side,
        body: &Body,
        mut keys: Vec<Expr>,
        null_equal: bool,
    ) -> Result<Option<(usize, Vec<Expr>)>> {
        let schema = kept.plan.schema();
        let mut filter = None;
        if let Some(written) = &join.filter {
            let is_own = written.column_refs().into_iter().all(|column| schema.has_column(column));
            filter = if is_own && !null_equal && !keys.is_empty() {
                self.inline(written, schema, &body.columns)?
            } else {
                None
            };
            if !filter.as_ref().is_some_and(|filter| self.is_total(filter)) {
                return Ok(None);
            }
        }
        let read = keys.iter().chain(&filter).flat_map(|own| self.leaves_of(own)).sorted().dedup().collect_vec();
        let mut anchor = Some(read.first().copied().unwrap_or(body.leaves[0])).filter(|_| !join.null_aware);
        if read.len() > 1 && anchor.is_some() {
            // One of the leaves may have the keys of the others, in every row that can match.
            let present = keys.iter().filter(|_| !null_equal).map(|key| key.clone().is_not_null());
            let conditions = present.chain(filter.clone()).collect_vec();
            let moved = |&leaf: &usize| {
                let equalities = self.equalities(leaf, &conditions, body);
                let keys = keys.iter().map(|key| self.equal_in(leaf, key, &equalities)).collect::<Option<Vec<_>>>()?;
                filter.iter().flat_map(|own| self.leaves_of(own)).all(|own| own == leaf).then_some((leaf, keys))
            };
            let Some((leaf, moved)) = read.iter().rev().find_map(moved) else { return Ok(None) };
            (anchor, keys) = (Some(leaf), moved);
        }
        if let Some(filter) = filter {
            // A row of the kept side that fails a condition of its own matches nothing, as if its key were NULL.
            keys[0] = guarded(filter, keys[0].clone());
        }
        Ok(anchor.map(|anchor| (anchor, keys)))
    }

    /// Flattens the optional side, and gives its keys and the leaf that they read.
    fn optional(&mut self, side: &Side, join: &Join) -> Result<(Body, Vec<Expr>, usize)> {
        let first = self.leaves.len();
        let (body, keys) = self.side(side, |_| true)?;
        // Filters and expressions above a lone opaque join must be applied before the padding, like those of a table.
        if self.leaves.len() == first + 1 && self.leaves[first].plan == *side.plan {
            return Ok((body, keys, first));
        }
        if let Ok(root) = keys.iter().flat_map(|key| self.leaves_of(key)).unique().exactly_one()
            && join.null_equality == NullEquality::NullEqualsNothing
            && self.chain(root, &body, keeps_rows(join))?
        {
            return Ok((Body { keys: vec![], ..body }, keys, root));
        }
        let (body, keys) = self.as_one_leaf(side, first, join)?;
        Ok((body, keys, first))
    }

    /// The optional side as the leaf `first`, and its keys.
    pub fn as_one_leaf(&mut self, side: &Side, first: usize, join: &Join) -> Result<(Body, Vec<Expr>)> {
        let columns = side.plan.schema().columns();
        let plan = if keeps_rows(join) || !reaches_join(side.plan) {
            side.plan.clone()
        } else {
            distinct(side.plan, columns)?
        };
        let body = self.replace(first, &plan)?;
        let keys = side.keys.iter().map(|key| inline(key, side.plan.schema(), &body.columns));
        let keys = keys.flatten_ok().try_collect()?;
        Ok((body, keys))
    }

    /// Turns `a LEFT JOIN (b JOIN c)` into `a LEFT JOIN (b SEMI JOIN c) LEFT JOIN c`, for any tree of joins below `root`.
    ///
    /// Sound if every join in the tree is on `=` alone and rejects a row of NULLs, so that padding one leaf pads all
    /// below it, and if every column is NULL when its leaf is padded.
    fn chain(&mut self, root: usize, body: &Body, keeps_rows: bool) -> Result<bool> {
        let outers = || body.leaves.iter().filter_map(|&leaf| self.leaves[leaf].outer.as_ref());
        let sound = body.conditions.is_empty()
            && body.late.is_empty()
            && body.absent.is_empty()
            && (!keeps_rows || (body.identity.is_empty() && body.columns.iter().all(is_strict)))
            && body.keys.iter().all(|(left, right, null_equal)| is_strict(left) && is_strict(right) && !null_equal)
            && outers().all(|outer| outer.filter.is_none())
            && outers().all(|o| !o.null_equal && !o.keys.is_empty() && o.keys.iter().all(|(key, _)| is_strict(key)))
            && body.leaves.iter().all(|&leaf| is_repeatable(&self.leaves[leaf].plan));
        let inner = |leaf: &usize| self.leaves[*leaf].outer.is_none();
        let directed = body.keys.iter().flat_map(|(left, right, _)| [(left, right), (right, left)]);
        let directed: Vec<_> = directed.map(|(a, b)| (self.leaves_of(a)[0], self.leaves_of(b)[0], a, b)).collect();
        let (mut order, mut joins, mut next) = (vec![root], vec![], 0);
        while let Some(&anchor) = order.get(next) {
            for leaf in directed.iter().filter(|edge| edge.0 == anchor).map(|edge| edge.1).unique() {
                if !order.contains(&leaf) {
                    let keys = directed.iter().filter(|edge| (edge.0, edge.1) == (anchor, leaf));
                    let keys = keys.map(|edge| (edge.2.clone(), edge.3.clone())).collect();
                    order.push(leaf);
                    joins.push((leaf, Outer { anchor, keys, null_equal: false, filter: None }));
                }
            }
            next += 1;
        }
        let is_tree = joins.iter().map(|(_, outer)| outer.keys.len()).sum::<usize>() == body.keys.len();
        if !sound
            || !is_tree
            || !order.iter().all(inner)
            || order.len() != body.leaves.iter().copied().filter(inner).count()
        {
            return Ok(false);
        }

        for (leaf, outer) in joins.into_iter().rev() {
            let anchor = &self.leaves[outer.anchor];
            let semi = Join::try_new(
                Arc::new(anchor.named_plan()?),
                Arc::new(self.leaves[leaf].named_plan()?),
                outer.keys.clone(),
                None,
                JoinType::LeftSemi,
                JoinConstraint::On,
                NullEquality::NullEqualsNothing,
                false,
            )?;
            self.leaves[outer.anchor] = Leaf::new(&LogicalPlan::Join(semi), anchor.alias.clone())?;
            self.leaves[leaf].outer = Some(outer);
        }
        Ok(true)
    }

    /// Gives a leaf a column that is NULL only in its padding.
    pub fn add_marker(&mut self, leaf: usize) -> Result<Expr> {
        let leaf = &mut self.leaves[leaf];
        let name = unique("match", |name| leaf.schema.has_column_with_unqualified_name(name));
        let field =
            (Some(TableReference::bare(leaf.alias.as_str())), Arc::new(Field::new(&name, DataType::Boolean, true)));
        let marker = DFSchema::new_with_metadata(vec![field], Default::default())?;
        leaf.schema = leaf.schema.join(&marker)?;
        // The name keeps the markers of one leaf apart.
        leaf.columns.push(lit(true).alias(name));
        self.leaves_changed();
        Ok(Expr::Column(marker.columns().remove(0)))
    }

    fn over_distinct_values(&mut self, join: &Join, kept: &Side, mut body: Body) -> Result<Option<Body>> {
        let schema = kept.plan.schema();
        let condition = kept.keys.iter().copied().chain(&join.filter);
        let used = condition.flat_map(Expr::column_refs).filter_map(|column| schema.index_of_column(column).ok());
        let used: Vec<usize> = used.sorted().dedup().collect();
        let values: Vec<Expr> = used.iter().map(|&column| body.columns[column].clone()).collect();
        let are_values = values.iter().all(|value| self.is_value(value) && value.any_column_refs());
        // The plans that `supply::values` makes run as they stand.
        let is_supply =
            !self.derived.is_empty() && matches!(kept.plan, LogicalPlan::Aggregate(own) if is_distinct(own));
        if used.is_empty() || !are_values || is_supply || !is_repeatable(kept.plan) {
            return Ok(None);
        }

        let columns: Vec<Column> = used.iter().map(|&column| schema.qualified_field(column).into()).collect();
        let both = join.left.schema().join(join.right.schema())?;
        let total = kept.keys.iter().copied().chain(&join.filter).all(|expr| never_fails(expr, &both));
        let rows = if total { supplier(kept.plan, &columns) } else { kept.plan };
        let supply = Arc::new(supply::values(rows, columns, &self.derived)?);
        self.derived.push(join.clone());
        let keeps_left = std::ptr::eq(kept.plan, &*join.left);
        let (left, right) =
            if keeps_left { (supply, Arc::clone(&join.right)) } else { (Arc::clone(&join.left), supply) };
        let Join { on, filter, join_type, join_constraint, null_equality, null_aware, .. } = join.clone();
        let derived = Join::try_new(left, right, on, filter, join_type, join_constraint, null_equality, null_aware)?;

        let mut leaf = self.replace(self.leaves.len(), &LogicalPlan::Join(derived))?;
        if join_type == JoinType::Right {
            leaf.columns.rotate_right(values.len());
        }
        body.keys.extend(values.iter().cloned().zip(leaf.columns.drain(..values.len())).map(|(a, b)| (a, b, true)));
        let width = body.columns.len();
        body.absorb(leaf);
        if join_type == JoinType::Right {
            body.columns.rotate_left(width);
        }
        Ok(Some(body))
    }
}

/// Whether the rows that match are read, and not only that there is one.
pub fn keeps_rows(join: &Join) -> bool {
    matches!(join.join_type, JoinType::Left | JoinType::Right)
}
