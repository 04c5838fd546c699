//! Conditions over the variables of several atoms.

use serde::{Deserialize, Serialize};

use super::ids::{ExprId, VarId, VarSet};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Predicate {
    /// The condition as the user spelled it.
    pub name: String,
    pub condition: Condition,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Condition {
    /// Decided inside the kernels.
    Codes(Test),
    /// Decided by the host, a batch of decoded arguments at a time.
    Batch(ExprId, Vec<VarId>),
}

impl Predicate {
    pub fn vars(&self) -> VarSet {
        self.condition.vars()
    }
}

impl Condition {
    pub fn vars(&self) -> VarSet {
        match self {
            Self::Codes(test) => test.vars(),
            Self::Batch(_, args) => args.iter().copied().collect(),
        }
    }

    pub fn rename(&mut self, new: &impl Fn(VarId) -> VarId) {
        match self {
            Self::Codes(test) => test.rename(new),
            Self::Batch(_, args) => args.iter_mut().for_each(|var| *var = new(*var)),
        }
    }
}

/// A condition on dense codes, where code 0 is NULL and the order of codes is that of their values.
///
/// There is no negation, so SQL's "unknown" can be treated as false throughout.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Test {
    Compare(VarId, Comparison, VarId),
    Null(VarId),
    NotNull(VarId),
    All(Vec<Test>),
    Any(Vec<Test>),
}

impl Test {
    pub fn vars(&self) -> VarSet {
        match self {
            Self::Compare(left, _, right) => VarSet::of(*left).with(*right),
            Self::Null(var) | Self::NotNull(var) => VarSet::of(*var),
            Self::All(tests) | Self::Any(tests) => tests.iter().map(Self::vars).collect(),
        }
    }

    pub fn holds(&self, code: &impl Fn(VarId) -> u32) -> bool {
        match self {
            Self::Compare(left, comparison, right) => comparison.holds(code(*left), code(*right)),
            Self::Null(var) => code(*var) == 0,
            Self::NotNull(var) => code(*var) != 0,
            Self::All(tests) => tests.iter().all(|test| test.holds(code)),
            Self::Any(tests) => tests.iter().any(|test| test.holds(code)),
        }
    }

    pub fn rename(&mut self, new: &impl Fn(VarId) -> VarId) {
        match self {
            Self::Compare(left, _, right) => (*left, *right) = (new(*left), new(*right)),
            Self::Null(var) | Self::NotNull(var) => *var = new(*var),
            Self::All(tests) | Self::Any(tests) => tests.iter_mut().for_each(|test| test.rename(new)),
        }
    }

    /// Every comparison within the test. The two sides of each must share their codes.
    pub fn comparisons(&self) -> Vec<(VarId, Comparison, VarId)> {
        match self {
            Self::Compare(left, comparison, right) => vec![(*left, *comparison, *right)],
            Self::Null(_) | Self::NotNull(_) => vec![],
            Self::All(tests) | Self::Any(tests) => tests.iter().flat_map(Self::comparisons).collect(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    /// `IS NOT DISTINCT FROM`
    Same,
    /// `IS DISTINCT FROM`
    Distinct,
}

impl Comparison {
    #[inline]
    pub fn holds(self, left: u32, right: u32) -> bool {
        let known = (left != 0) & (right != 0);
        match self {
            Self::Equal => known & (left == right),
            Self::NotEqual => known & (left != right),
            Self::Less => known & (left < right),
            Self::LessOrEqual => known & (left <= right),
            Self::Same => left == right,
            Self::Distinct => left != right,
        }
    }

    #[inline]
    pub fn needs_order(self) -> bool {
        matches!(self, Self::Less | Self::LessOrEqual)
    }
}
