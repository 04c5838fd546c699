//! The conditions that sorting can eliminate.

use super::ids::{VarId, VarSet};
use super::predicate::{Comparison, Condition, Test};

/// `lesser < greater` or `lesser <= greater`, with or without `OR … IS NULL` for either end.
#[derive(Clone, Copy, Debug)]
pub struct Inequality {
    pub lesser: End,
    pub greater: End,
    pub is_strict: bool,
}

/// One end of an inequality. Equal ends rank the values of their variable alike, from the best witness to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct End {
    pub var: VarId,
    pub is_lesser: bool,
    /// Whether NULL here satisfies the inequality, as in an interval that is still open.
    pub null_passes: bool,
}

impl Inequality {
    pub fn vars(&self) -> VarSet {
        VarSet::of(self.lesser.var).with(self.greater.var)
    }

    /// The end among `vars`, and the other one.
    pub fn seen_from(&self, vars: VarSet) -> (End, End) {
        if vars.contains(self.lesser.var) { (self.lesser, self.greater) } else { (self.greater, self.lesser) }
    }
}

impl Condition {
    pub fn inequality(&self) -> Option<Inequality> {
        if let Self::Codes(test) = self { test.inequality() } else { None }
    }
}

impl Test {
    pub fn inequality(&self) -> Option<Inequality> {
        let (mut open, mut nulls, mut compared) = (vec![self], VarSet::EMPTY, None);
        while let Some(test) = open.pop() {
            match *test {
                Self::Any(ref tests) => open.extend(tests),
                Self::Null(var) => nulls = nulls.with(var),
                Self::Compare(left, comparison, right) if comparison.needs_order() && compared.is_none() => {
                    compared = Some((left, comparison, right));
                }
                _ => return None,
            }
        }
        let (left, comparison, right) = compared?;
        let inequality = Inequality {
            lesser: End { var: left, is_lesser: true, null_passes: nulls.contains(left) },
            greater: End { var: right, is_lesser: false, null_passes: nulls.contains(right) },
            is_strict: comparison == Comparison::Less,
        };
        (left != right && nulls.is_subset(inequality.vars())).then_some(inequality)
    }
}
