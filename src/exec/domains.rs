//! Columns whose codes must be comparable share a *domain* of codes.

use std::collections::BTreeMap;

use itertools::Itertools;
use sharpcq_core::query::{ColumnId, Condition, Measure, Query, SourceId};

use crate::plan::{Compared, Spec};

pub type SourceColumn = (SourceId, ColumnId);

/// A union-find over source columns.
#[derive(Default)]
pub struct Domains {
    parents: BTreeMap<SourceColumn, SourceColumn>,
    /// Columns whose codes must ascend with their values.
    pub ordered: Vec<SourceColumn>,
    /// Columns of which more matters than whether they are NULL.
    pub valued: Vec<SourceColumn>,
}

impl Domains {
    /// Those of all tasks.
    pub fn whole(spec: &Spec) -> Self {
        Self::new(spec, &spec.plan.tasks.iter().map(|task| &task.query).collect_vec())
    }

    pub fn new(spec: &Spec, queries: &[&Query]) -> Self {
        let (mut domains, plan) = (Self::default(), &spec.plan);
        for (a, b) in plan.tasks.iter().tuple_windows().filter(|_| spec.merged) {
            for ((_, left), (_, right)) in a.keys().zip(b.keys()) {
                domains.unite(plan.origin_of(&a.query, left), plan.origin_of(&b.query, right));
            }
        }
        for query in queries {
            let origin = |var| plan.origin_of(query, var);
            domains.valued.extend(query.valued().iter().map(origin));
            for atom in &query.atoms {
                atom.terms
                    .iter()
                    .for_each(|term| domains.unite(plan.origin(atom.table, term.column), origin(term.var)));
            }
            let tests = query
                .predicates
                .iter()
                .filter_map(|p| if let Condition::Codes(test) = &p.condition { Some(test) } else { None });
            for (left, comparison, right) in tests.flat_map(|test| test.comparisons()) {
                domains.unite(origin(left), origin(right));
                domains.ordered.extend(comparison.needs_order().then(|| origin(left)));
            }
            if let Measure::Min(var) | Measure::Max(var) = query.measure {
                domains.ordered.push(origin(var));
            }
        }
        for table in plan.tables.values() {
            if let Some(padding) = &table.padding {
                padding.keys().for_each(|(_, own, theirs)| {
                    domains.unite((table.source, own), plan.origin(padding.anchor, theirs));
                    domains.valued.push((table.source, own));
                });
                for Compared { own, theirs, .. } in &padding.inequalities {
                    let own = (table.source, padding.columns[*own].from);
                    domains.unite(own, plan.origin(padding.anchor, *theirs));
                    domains.valued.push(own);
                    domains.ordered.push(own);
                }
            }
        }
        domains
    }

    pub fn root(&self, mut origin: SourceColumn) -> SourceColumn {
        while let Some(&parent) = self.parents.get(&origin) {
            origin = parent;
        }
        origin
    }

    /// Whether any of `columns` is in the domain of `column`.
    pub fn has_any(&self, column: SourceColumn, columns: &[SourceColumn]) -> bool {
        columns.iter().any(|&other| self.root(other) == self.root(column))
    }

    fn unite(&mut self, a: SourceColumn, b: SourceColumn) {
        let (a, b) = (self.root(a), self.root(b));
        if a != b {
            self.parents.insert(a.max(b), a.min(b));
        }
    }
}
