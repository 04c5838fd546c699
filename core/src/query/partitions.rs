//! Differences as a sum of equalities: the answers with `x <> y` are all answers less those with `x = y`.
//!
//! For several differences there is a term for each way to make some of their variables equal, and its coefficient is
//! the Möbius function of that partition (Curticapean, Dell and Marx, *Homomorphisms Are a Good Basis for Counting Small
//! Subgraphs*). Sound only for free variables: an answer can have one witness that differs and another that does not.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::ids::{VarId, VarSet};
use super::predicate::{Comparison, Condition, Test};

/// The most terms of one sum. Six variables that all differ have 203.
pub const MAX_TERMS: usize = 256;

/// The sets of two or more variables that are equal in a term.
pub type Partition = Vec<VarSet>;

impl Condition {
    /// The two sides of `<>` or `IS DISTINCT FROM`, if both are free and one is counted.
    pub fn difference(&self, counted: VarSet, group: VarSet) -> Option<(VarId, VarId)> {
        let Self::Codes(Test::Compare(x, Comparison::NotEqual | Comparison::Distinct, y)) = *self else { return None };
        (x != y && self.vars().is_subset(counted | group) && self.vars().meets(counted)).then_some((x, y))
    }
}

/// The terms with their coefficients, the one without equalities first. `None` if they are too many. A term is left out
/// if it equates one of the pairs that are known to be `apart`.
pub fn partitions(differences: &[(VarId, VarId)], apart: &[VarSet]) -> Option<Vec<(Partition, i64)>> {
    let mut terms = BTreeMap::from([(Vec::<Vec<VarId>>::new(), 1)]);
    for &(x, y) in differences {
        for (blocks, coefficient) in terms.clone() {
            let (joined, mut others): (Vec<_>, Vec<_>) =
                blocks.into_iter().partition(|block| block.contains(&x) || block.contains(&y));
            let joined: VarSet = joined.into_iter().flatten().chain([x, y]).collect();
            if !apart.iter().any(|pair| pair.is_subset(joined)) {
                others.push(joined.iter().collect());
                others.sort();
                *terms.entry(others).or_default() -= coefficient;
            }
        }
        terms.retain(|_, coefficient| *coefficient != 0);
        if terms.len() > MAX_TERMS {
            return None;
        }
    }
    let sets = |blocks: Vec<Vec<VarId>>| blocks.into_iter().map(VarSet::from_iter).collect_vec();
    let terms = terms.into_iter().map(|(blocks, coefficient)| (sets(blocks), coefficient));
    Some(terms.sorted_by_key(|(blocks, _)| blocks.iter().map(|block| block.len() - 1).sum::<usize>()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all_different(vars: usize) -> Option<Vec<(Partition, i64)>> {
        partitions(&(0..vars).map(VarId).tuple_combinations().collect_vec(), &[])
    }

    #[test]
    fn the_terms_add_up_to_a_falling_factorial() {
        let free = |blocks: &Partition| 5 - blocks.iter().map(|block| block.len() as u32 - 1).sum::<u32>();
        let terms = all_different(5).unwrap();
        let sum: i64 = terms.iter().map(|(blocks, coefficient)| coefficient * 9_i64.pow(free(blocks))).sum();
        assert_eq!((terms.len(), sum), (52, 9 * 8 * 7 * 6 * 5));
        assert!(all_different(12).is_none());
    }
}
