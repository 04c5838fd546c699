//! Reads an `OR` of join conditions as several conjunctive queries.
//!
//! ```sql
//! FROM lines l JOIN parts p ON l.part = p.id OR l.part = p.size
//! ```
//!
//! Each alternative is a body, like a branch of a `UNION`. Where duplicates count, a row belongs to the first
//! alternative that it satisfies, so a body *excludes* those before it. That is sound only if the condition reads
//! nothing but the rows that are counted. Where no duplicates count, bodies may simply share answers.

use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};
use itertools::Itertools;

use super::declined::{Result, decline};
use super::expr::disjuncts;
use super::inequality::Inequality;
use super::joins::{Body, Flattener, union_below};
use crate::identity::is_repeatable;

/// The most bodies that the conditions of one branch are split into.
pub const MAX_ALTERNATIVES: usize = 6;

#[derive(Clone, Copy, PartialEq)]
pub enum Unions {
    /// Only those that are written as `UNION`.
    Written,
    /// Also those that an `OR` or a `FULL JOIN` comes to.
    Implied,
}

/// The input of an aggregate.
pub struct Bodies {
    pub all: Vec<Body>,
    /// One for each branch of its `UNION`, with each `OR` as it is written.
    pub branches: Vec<Body>,
    /// Whether a row that several have counts once.
    pub is_distinct: bool,
}

impl Flattener {
    pub fn bodies(&mut self, plan: &LogicalPlan, unions: Unions) -> Result<Bodies> {
        let union = union_below(plan);
        let mut bodies = Bodies { all: vec![], branches: vec![], is_distinct: union.is_some_and(|own| own.1) };
        for branch in union.map_or(vec![None], |(branches, _)| (0..branches).map(Some).collect()) {
            let body = self.flatten(plan, branch)?;
            let is_set = body.weighted.is_empty() && union.is_none_or(|(_, is_distinct)| is_distinct);
            let sizes = |choices: &[(usize, Vec<Expr>)]| choices.iter().map(|own| 0..own.1.len()).collect_vec();
            let shape = sizes(&self.choices(&body, is_set));
            bodies.branches.push(body.clone());
            if shape.is_empty() || unions == Unions::Written || !is_repeatable(plan) {
                bodies.all.push(body);
                continue;
            }
            bodies.is_distinct |= is_set;
            // The answers that two bodies share are found by joining them, so each needs leaves of its own.
            let mut first = Some(body);
            for picks in shape.iter().cloned().multi_cartesian_product() {
                let mut body = first.take().map_or_else(|| self.flatten(plan, branch), Ok)?;
                let choices = self.choices(&body, is_set);
                if sizes(&choices) != shape {
                    return decline("the alternatives of an OR are too large: write them as a UNION");
                }
                for ((condition, mut alternatives), pick) in choices.into_iter().zip(picks) {
                    body.conditions[condition] = alternatives.swap_remove(pick);
                    body.excluded.extend(alternatives.into_iter().take(pick));
                }
                bodies.all.push(body);
            }
        }
        Ok(bodies)
    }

    /// The conditions to split, by their positions, with their alternatives.
    fn choices(&self, body: &Body, is_set: bool) -> Vec<(usize, Vec<Expr>)> {
        let (mut choices, mut product) = (vec![], 1);
        for (position, condition) in body.conditions.iter().enumerate() {
            let alternatives = disjuncts(condition);
            let is_sound = || is_set || self.leaves_of(condition).iter().all(|leaf| body.weighted.contains(leaf));
            let joins = || alternatives.iter().flat_map(split_conjunction).any(|part| self.is_equality(part));
            if (2..=MAX_ALTERNATIVES / product).contains(&alternatives.len())
                && joins()
                && is_sound()
                && Inequality::read(self, condition).is_none()
            {
                product *= alternatives.len();
                choices.push((position, alternatives));
            }
        }
        choices
    }

    /// Whether `condition` equates the values of two leaves.
    fn is_equality(&self, condition: &Expr) -> bool {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq | Operator::IsNotDistinctFrom, right }) = condition
        else {
            return false;
        };
        self.leaves_of(condition).len() == 2 && self.share_codes(left, right)
    }

    /// A condition that holds where `condition` is false or NULL, and that can be tested on codes if that one can.
    pub fn unless(&self, condition: &Expr) -> Expr {
        let negated = |part: &Expr| match part {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if self.is_equality(part) => {
                let (left, right) = (Expr::clone(left), Expr::clone(right));
                left.clone().not_eq(right.clone()).or(left.is_null()).or(right.is_null())
            }
            other => other.clone().is_not_true(),
        };
        split_conjunction(condition).into_iter().map(negated).reduce(Expr::or).unwrap_or_default()
    }
}
