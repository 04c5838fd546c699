//! What is to be evaluated, and with whose help.

use crate::data::{Context, Factor, Result, Weight};
use crate::query::{Condition, ExprId, Hypergraph, VarId, VarSet};

/// Decides a predicate for each row of the given columns, which hold the codes of the given variables.
pub type Evaluator<'a> = dyn Fn(ExprId, &[VarId], &[&[u32]]) -> Result<Vec<bool>> + Sync + 'a;

pub struct Environment<'a> {
    pub cx: &'a Context,
    pub evaluator: &'a Evaluator<'a>,
}

/// A query over factors: the product of them all, restricted by the conditions.
#[derive(Clone)]
pub struct Problem<'a, W> {
    pub factors: Vec<Factor<W>>,
    pub conditions: Vec<&'a Condition>,
    pub group: VarSet,
    pub counted: VarSet,
}

impl<W: Weight> Problem<'_, W> {
    pub fn hypergraph(&self) -> Hypergraph {
        let atoms: Vec<VarSet> = self.factors.iter().map(Factor::vars).collect();
        let counted = (self.counted - self.group) & atoms.iter().copied().collect();
        Hypergraph { atoms, predicates: self.conditions.iter().map(|c| c.vars()).collect(), group: self.group, counted }
    }
}
