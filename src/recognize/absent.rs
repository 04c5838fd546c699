//! `NOT EXISTS` whose keys come from several tables: all answers, less those for which the row exists.
//!
//! ```sql
//! FROM e a JOIN e b ON b.src = a.dst WHERE NOT EXISTS (SELECT 1 FROM e c WHERE c.src = a.src AND c.dst = b.dst)
//! ```
//!
//! Sound for counts, if the keys are free: each answer then either has such a row or has none.

use datafusion::common::NullEquality;
use datafusion::logical_expr::{Expr, Join, JoinType};
use sharpcq_core::query::Budget;

use super::declined::Result;
use super::joins::{Body, Flattener, Side, Unpaddable};
use crate::identity::is_repeatable;
use crate::plan::{Slot, Task};

/// The most absent rows in one query: n of them make 2ⁿ terms.
pub const MAX_ABSENT: usize = 4;
/// Steps for comparing all terms of one count.
const COMPARING: usize = 100_000;

/// A row that must not exist.
#[derive(Clone)]
pub struct Absent {
    /// What the semi join would add to the body.
    partner: Body,
    /// The values of the body that it reads.
    pub keys: Vec<Expr>,
}

impl Flattener {
    /// `keys` are those of the kept side of `join`.
    pub fn absent(&mut self, join: &Join, other: &Side, keys: Vec<Expr>) -> Result<Option<Absent>> {
        let is_anti = matches!(join.join_type, JoinType::LeftAnti | JoinType::RightAnti);
        let is_plain = join.filter.is_none() && !join.null_aware && is_repeatable(other.plan);
        if !is_anti || !is_plain || self.padding != Unpaddable::Deferred {
            return Ok(None);
        }
        let (mut partner, own) = self.side(other, |body| body.late.is_empty() && body.absent.is_empty())?;
        let null_equal = join.null_equality == NullEquality::NullEqualsNull;
        partner.keys.extend(keys.iter().cloned().zip(own).map(|(theirs, own)| (theirs, own, null_equal)));
        self.has_absences = true;
        Ok(Some(Absent { partner: Body { columns: vec![], ..partner.tested() }, keys }))
    }
}

impl Body {
    /// The answers, absent rows or not, for which those at `positions` exist.
    pub fn with_present(&self, positions: impl IntoIterator<Item = usize>) -> Self {
        let mut body = Self { absent: vec![], ..self.clone() };
        positions.into_iter().for_each(|position| body.absorb(self.absent[position].partner.clone()));
        body
    }
}

/// `terms`, which all count into `column`, with one standing for those that are isomorphic to it.
pub fn without_repeats(terms: Vec<Task>, column: usize) -> Vec<Task> {
    let (mut kept, mut budget) = (Vec::<(Task, usize)>::new(), Budget::new(COMPARING));
    for term in terms {
        let is_alike = |(known, _): &&mut (Task, usize)| {
            let groups: Vec<_> = term.keys().zip(known.keys()).map(|(own, theirs)| (own.1, theirs.1)).collect();
            term.slots[column] == known.slots[column] && term.written.counts_as(&known.written, &groups, &mut budget)
        };
        match kept.iter_mut().find(is_alike) {
            Some((_, others)) => *others += 1,
            None => kept.push((term, 0)),
        }
    }
    let scaled = kept.into_iter().map(|(mut term, others)| {
        if let (Slot::Count { coefficient }, 1..) = (&mut term.slots[column], others) {
            *coefficient *= 1 + others as i8;
            term.label += &format!(", and {others} like it");
        }
        term
    });
    scaled.collect()
}
