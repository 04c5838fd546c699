//! Outer, anti and mark joins whose condition is more than equalities.
//!
//! ```sql
//! FROM views v LEFT JOIN carts c ON c.user = v.user AND c.ts > v.ts AND c.ts <= v.ts + INTERVAL '1 hour'
//! ```
//!
//! Most aggregates either do not read the optional side, or skip its NULLs, which makes the join an inner one. For the
//! others the join gets one more key, the *flag*. It is true in the real rows of the optional side, and in those rows of
//! the anchor that have a match, which sorting finds. The other rows of the anchor have NULL there, and so meet the
//! padding. The inequalities then need only let the padding pass.

use datafusion::common::NullEquality;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Join, lit};
use itertools::Itertools;

use super::declined::Result;
use super::expr::{as_guarded, guarded, inline, is_strict, name, rejects_nulls};
use super::inequality::Inequality;
use super::joins::{Body, Flattener, Side, Unpaddable};
use super::leaf::{Flagged, Outer, OuterFilter};
use super::outer::keeps_rows;
use crate::plan::{Compared, OWN, THEIRS};

impl Flattener {
    /// The optional side and its leaf, if the condition can be read. `body` and `keys` are those of the kept side.
    pub fn with_filter(
        &mut self,
        join: &Join,
        (kept, other): (&Side, &Side),
        body: &Body,
        keys: Vec<Expr>,
    ) -> Result<Option<(Body, usize)>> {
        let Some(filter) = join.filter.as_ref().filter(|_| !join.null_aware) else { return Ok(None) };
        let (leaf, keeps_rows) = (self.leaves.len(), keeps_rows(join));
        let (optional, own_keys) = self.as_one_leaf(other, leaf, join)?;
        let columns = [&body.columns[..], &optional.columns].concat();
        let filter = inline(filter, &kept.plan.schema().join(other.plan.schema())?, &columns)?;
        let filter = filter.map(|filter| self.separated(filter)).transpose()?;
        let mut outer = None;
        if let Some(filter) = filter.filter(|filter| self.is_total(filter)) {
            let own = Outer {
                anchor: body.leaves[0],
                keys: keys.into_iter().zip(own_keys).collect(),
                null_equal: join.null_equality == NullEquality::NullEqualsNull,
                filter: Some(OuterFilter { conditions: split_conjunction_owned(filter), flagged: None, keeps_rows }),
            };
            outer =
                self.flagged(leaf, &own, body)?.or((keeps_rows && self.padding == Unpaddable::Deferred).then_some(own));
        }
        if outer.is_none() {
            self.leaves.truncate(leaf);
            self.leaves_changed();
            return Ok(None);
        }
        self.leaves[leaf].outer = outer;
        Ok(Some((optional, leaf)))
    }

    /// Whether some outer or anti join is left that padding cannot express.
    pub fn has_deferred(&self) -> bool {
        let filters = self.leaves.iter().filter_map(|leaf| leaf.outer.as_ref()?.filter.as_ref());
        self.has_absences || filters.into_iter().any(|filter| filter.flagged.is_none())
    }

    /// `outer` with its flag, if it reads one leaf of the kept side, and compares that by inequalities alone.
    fn flagged(&mut self, leaf: usize, outer: &Outer, body: &Body) -> Result<Option<Outer>> {
        let Some(filter) = &outer.filter else { return Ok(None) };
        let read = filter.conditions.iter().flat_map(|condition| self.leaves_of(condition));
        let Ok(anchor) = read.filter(|&other| other != leaf).unique().exactly_one() else { return Ok(None) };
        let equalities = self.equalities(anchor, &filter.conditions, body);
        let keys =
            outer.keys.iter().map(|(theirs, own)| Some((self.equal_in(anchor, theirs, &equalities)?, own.clone())));
        let Some(mut keys) = keys.collect::<Option<Vec<_>>>() else { return Ok(None) };

        let (mut of_anchor, mut of_own, mut inequalities, mut names) = (vec![], vec![], vec![], vec![]);
        for condition in &filter.conditions {
            match (&self.leaves_of(condition)[..], Inequality::read(self, condition)) {
                ([only], _) if *only == leaf => of_own.push(condition.clone()),
                ([] | [_], _) => of_anchor.push(condition.clone()),
                (_, Some(inequality)) => {
                    let own = usize::from(self.leaves_of(inequality.values[1]) == [leaf]);
                    inequalities.push((inequality, own));
                    names.push(name(condition));
                }
                (_, None) => return Ok(None),
            }
        }
        // The padding passes by its NULLs, so no real row may be left that has one where that should fail.
        let required = inequalities.iter().filter(|(inequality, _)| inequality.null_passes == [false; 2]);
        let required = required.map(|(inequality, own)| inequality.values[*own]).collect_vec();
        let is_sound = |(inequality, own): &(Inequality, usize)| {
            inequality.null_passes[*own] || required.contains(&inequality.values[*own])
        };
        if inequalities.is_empty() || !inequalities.iter().all(is_sound) {
            return Ok(None);
        }
        of_own.extend(required.into_iter().map(|value| value.clone().is_not_null()));
        let mut inequalities =
            inequalities.iter().map(|(inequality, own)| Compared::new(inequality, *own)).collect_vec();
        if !inequalities.iter().all(|compared| is_strict(&compared.own)) {
            let is_real = self.add_marker(leaf)?;
            inequalities.iter_mut().for_each(|compared| compared.own = guarded(is_real.clone(), compared.own.clone()));
        }
        let flag = self.add_marker(anchor)?.is_not_false();
        let flag = conjunction(of_anchor).map_or(flag.clone(), |condition| guarded(condition, flag));
        keys.push((flag, conjunction(of_own.into_iter().unique()).map_or(lit(true), Expr::is_true)));
        let filter = OuterFilter { flagged: Some(Flagged { keys, inequalities, names }), ..filter.clone() };
        Ok(Some(Outer { anchor, filter: Some(filter), ..outer.clone() }))
    }

    /// Pairs of values that are the same in each row of the kept side that can satisfy `conditions`.
    pub fn equalities(&self, mut leaf: usize, conditions: &[Expr], body: &Body) -> Vec<(Expr, Expr)> {
        let mut equalities = body.keys.iter().map(|(left, right, _)| (left.clone(), right.clone())).collect_vec();
        let mut is_real = conditions.iter().any(|condition| rejects_nulls(condition, &self.leaves[leaf].alias));
        while let Some(outer) = self.leaves[leaf].outer.as_ref().filter(|_| is_real) {
            let unguarded = |key: &Expr| as_guarded(key).map_or(key, |(_, value)| value).clone();
            equalities.extend(
                outer.keys.iter().map(|(theirs, own)| (unguarded(theirs), own.clone())).filter(|_| !outer.null_equal),
            );
            equalities.extend(outer.keys.iter().cloned());
            leaf = outer.anchor;
            is_real = outer.conditions().iter().any(|condition| rejects_nulls(condition, &self.leaves[leaf].alias));
        }
        equalities
    }

    /// A value of `leaf` that is the same as `value`.
    pub fn equal_in(&self, leaf: usize, value: &Expr, equalities: &[(Expr, Expr)]) -> Option<Expr> {
        let (mut same, mut next) = (vec![value], 0);
        while let Some(&known) = same.get(next) {
            if self.leaves_of(known) == [leaf] {
                return Some(known.clone());
            }
            let others = equalities.iter().flat_map(|(a, b)| [(a, b), (b, a)]).filter(|(own, _)| *own == known);
            let others = others.map(|(_, other)| other).filter(|other| !same.contains(other)).collect_vec();
            same.extend(others);
            next += 1;
        }
        None
    }
}

impl Compared<Expr> {
    /// `own` is the position of the optional side among the values of `inequality`.
    fn new(inequality: &Inequality, own: usize) -> Self {
        let vars = if own == 0 { [OWN, THEIRS] } else { [THEIRS, OWN] };
        Self {
            own: inequality.values[own].clone(),
            theirs: inequality.values[1 - own].clone(),
            test: inequality.test(vars),
        }
    }
}
