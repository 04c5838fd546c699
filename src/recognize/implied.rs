//! Gives a leaf the filter of another leaf over the same table, where the query implies it. The two then share one scan
//! and one index.
//!
//! ```sql
//! FROM e a, e b, e c WHERE a.y = b.x AND c.x = a.x AND c.y = b.y AND a.x < a.y AND b.x < b.y   -- so c.x < c.y
//! ```
//!
//! Sound because `<` is transitive, and every row of the join satisfies all its keys and the filters of all leaves that
//! are not padded. Floats are left out: `0.0` and `-0.0` are equal as keys but may not be as operands.

use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use itertools::Itertools;

use super::joins::Body;
use super::leaf::Leaf;

pub fn share_filters(leaves: &mut [Leaf], body: &Body) {
    let inner = body.leaves.iter().copied().filter(|&leaf| leaves[leaf].outer.is_none()).collect_vec();
    // Pairs of a value and one that is no less, and whether it is greater.
    let mut facts = vec![];
    for leaf in inner.iter().map(|&leaf| &leaves[leaf]) {
        facts.extend(filters(leaf).filter_map(|filter| ascending(filter, leaf)).map(|(low, high)| (low, high, true)));
    }
    if facts.is_empty() {
        return;
    }
    for (left, right, _) in &body.keys {
        facts.extend([(left.clone(), right.clone(), false), (right.clone(), left.clone(), false)]);
    }
    for (&leaf, &other) in inner.iter().cartesian_product(&inner) {
        let (own, theirs) = (&leaves[leaf], &leaves[other]);
        let follows = |filter| ascending(filter, own).is_some_and(|(low, high)| is_less(&facts, &low, &high));
        let is_candidate = filters(own).next().is_none() && filters(theirs).next().is_some();
        if is_candidate && own.base.is_same(&theirs.base) && filters(theirs).all(follows) {
            let (base, filters) = (theirs.base.clone(), theirs.filters.clone());
            (leaves[leaf].base, leaves[leaf].filters) = (base, filters);
        }
    }
}

fn filters(leaf: &Leaf) -> impl Iterator<Item = &Expr> {
    leaf.filters.iter().chain(leaf.base.pushed_filters()).flat_map(split_conjunction)
}

/// The lesser and the greater column of `leaf`, if `filter` says so of two columns of its base.
fn ascending(filter: &Expr, leaf: &Leaf) -> Option<(Expr, Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Lt | Operator::Gt), right }) = filter else {
        return None;
    };
    let output = |expr: &Expr| {
        let position = leaf.columns.iter().position(|own| own == expr && own.try_as_col().is_some())?;
        let column = leaf.outputs().swap_remove(position);
        let data_type = column.get_type(&leaf.schema).ok()?;
        (data_type.is_integer() || data_type.is_temporal() || data_type.is_string()).then_some(column)
    };
    let (left, right) = (output(left)?, output(right)?);
    Some(if *op == Operator::Lt { (left, right) } else { (right, left) })
}

fn is_less(facts: &[(Expr, Expr, bool)], low: &Expr, high: &Expr) -> bool {
    let (mut reached, mut next) = (vec![(low, false)], 0);
    while let Some(&(from, greater)) = reached.get(next) {
        for (_, to, strictly) in facts.iter().filter(|fact| fact.0 == *from) {
            if !reached.contains(&(to, greater || *strictly)) {
                reached.push((to, greater || *strictly));
            }
        }
        next += 1;
    }
    reached.contains(&(high, true))
}
