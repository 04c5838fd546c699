//! What the tasks read of each column, which decides how little of a large input need be kept.

use std::collections::BTreeMap;

use itertools::Itertools;
use sharpcq_core::query::{Atom, ColumnId, Condition, Measure, Query, Role, SourceId, Term, VarId};

use crate::exec::domains::SourceColumn;
use crate::plan::{CountPlan, Fill};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    #[default]
    Unread,
    /// Only whether it is NULL.
    Presence,
    /// Only these aggregates of it.
    Measured {
        sum: bool,
        min: bool,
        max: bool,
    },
    /// Only its distinct values are counted. If none repeats, that is to count rows.
    Counted,
    Key,
}

impl Usage {
    pub fn is_summed(self) -> bool {
        matches!(self, Self::Measured { sum: true, .. })
    }

    /// Whether condensing leaves the values of the column, and not only whether they are NULL.
    pub fn keeps_values(self) -> bool {
        matches!(self, Self::Key | Self::Measured { min: true, .. } | Self::Measured { max: true, .. })
    }

    fn and(self, other: Self) -> Self {
        use Usage::*;
        match (self, other) {
            (Unread, own) | (own, Unread) => own,
            (Presence, own) | (own, Presence) => own,
            (Counted, Counted) => Counted,
            (Measured { sum, min, max }, Measured { sum: s, min: l, max: g }) => {
                Measured { sum: sum || s, min: min || l, max: max || g }
            }
            _ => Key,
        }
    }

    /// What one query reads of a term of `atom`.
    pub fn of(plan: &CountPlan, query: &Query, atom: &Atom, term: &Term) -> Self {
        let (var, padding) = (term.var, plan.tables[&atom.table].padding.as_ref());
        let is_shared = query.atoms.iter().flat_map(|atom| &atom.terms).filter(|own| own.var == var).count() > 1
            || query.predicates.iter().any(|predicate| predicate.vars().contains(var))
            || query.multipliers.contains(&var)
            || query.variables[var].role == Role::Group;
        let is_filled = padding.is_some_and(|padding| padding.columns[term.column].fill != Fill::Null);
        let (sum, min, max) = [Measure::Sum, Measure::Min, Measure::Max].map(|own| query.measure == own(var)).into();
        match () {
            () if !query.valued().contains(var) => Self::Presence,
            () if is_shared || is_filled || (sum && !atom.weighted) => Self::Key,
            () if sum || min || max => Self::Measured { sum, min, max },
            () if query.variables[var].not_null => Self::Counted,
            () => Self::Key,
        }
    }
}

/// The usage of each column that some task reads.
pub fn usages(plan: &CountPlan) -> BTreeMap<SourceColumn, Usage> {
    let mut all: BTreeMap<SourceColumn, Usage> = BTreeMap::new();
    for query in plan.tasks.iter().map(|task| &task.query) {
        for (atom, term) in query.atoms.iter().flat_map(|atom| atom.terms.iter().map(move |term| (atom, term))) {
            let known = all.entry(plan.origin(atom.table, term.column)).or_default();
            *known = known.and(Usage::of(plan, query, atom, term));
        }
    }
    for (&table, padding) in plan.tables.iter().filter_map(|(id, table)| Some((id, table.padding.as_ref()?))) {
        let compared = padding.inequalities.iter().map(|compared| (compared.own, compared.theirs));
        for (own, theirs) in padding.keys().map(|(own, _, theirs)| (own, theirs)).chain(compared) {
            all.extend([(table, own), (padding.anchor, theirs)].map(|own| (plan.origin(own.0, own.1), Usage::Key)));
        }
    }
    all
}

/// The columns whose values are put out or handed to DataFusion.
pub fn decoded(plan: &CountPlan) -> Vec<SourceColumn> {
    let of = |query: &Query| {
        let arguments = query.predicates.iter().filter_map(|predicate| match &predicate.condition {
            Condition::Batch(_, arguments) => Some(arguments),
            Condition::Codes(_) => None,
        });
        let others = arguments.flatten().chain(&query.multipliers).copied().chain(query.measure.var());
        query.with_role(Role::Group).iter().chain(others).map(|var: VarId| plan.origin_of(query, var)).collect_vec()
    };
    plan.tasks.iter().flat_map(|task| of(&task.query)).collect()
}

/// The columns that an outer join fills with something other than NULL or a key.
pub fn filled(plan: &CountPlan) -> Vec<(SourceId, ColumnId)> {
    let padded = plan.tables.values().filter_map(|table| Some((table.source, table.padding.as_ref()?)));
    let columns = padded.flat_map(|(source, padding)| padding.columns.iter().map(move |column| (source, column)));
    columns.filter(|(_, own)| matches!(own.fill, Fill::Value(_))).map(|(source, own)| (source, own.from)).collect()
}
