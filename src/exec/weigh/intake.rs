//! What the aggregate of the stock plan is given: how many of the joined rows, in how many groups, with how many values.

use itertools::Itertools;
use sharpcq_core::query::{Atom, ColumnId, Query, Role, SourceId, Term};

use super::evidence::{Evidence, Guess};
use crate::exec::load::{WORTH_WAITING, is_hashed, plain_type};
use crate::plan::{Fill, Padding, Spec};
use crate::usual::{Chain, Computed, Hashed, JoinKind, Joined, SourceColumns};

pub struct Intake<'a> {
    pub spec: &'a Spec,
    pub evidence: &'a Evidence<'a>,
    pub chain: &'a Chain,
    pub guess: Guess,
}

impl Intake<'_> {
    /// The share of the rows that pass the semi-joins, and the joins whose size is assumed and not measured.
    pub fn matched(&self) -> f64 {
        self.chain.tables.iter().map(|table| self.matched_in(table, self.guess == Guess::Fair)).product()
    }

    /// The share that one of them hands to the next. Only a filter is reason to doubt that a join has work to do.
    pub fn handed_on(&self, table: &Joined) -> f64 {
        self.matched_in(table, self.guess != Guess::Most)
    }

    /// If keys `are_even`, rows that cannot be sampled have a match as often as a key passes its filter.
    fn matched_in(&self, table: &Joined, are_even: bool) -> f64 {
        let evidence = self.evidence;
        let is_known = |side: &SourceColumns| self.is_known(side.0);
        let share = |(theirs, own): (SourceColumns, SourceColumns)| {
            let matters = !self.drops_early(if is_known(&own) { &theirs } else { &own });
            let (rows, partner) = match table.kind {
                JoinKind::Inner if matters && is_known(&theirs) && !is_known(&own) => (own, theirs),
                JoinKind::Inner if matters && !is_known(&theirs) => (theirs, own),
                JoinKind::Semi if matters || is_known(&theirs) => (theirs, own),
                _ => return None,
            };
            let assumed = evidence.selectivity(partner.0).filter(|_| are_even).unwrap_or(self.unknown_share());
            is_known(&partner).then(|| evidence.matched(&rows, &partner).unwrap_or(assumed))
        };
        self.chain.edges(table).filter_map(share).fold(1.0, f64::min)
    }

    /// Whether a source is loaded, or will be by the time that the last one is weighed.
    fn is_known(&self, source: SourceId) -> bool {
        self.evidence.loaded(source).is_some() || self.spec.last.is_some_and(|last| last != source)
    }

    /// Whether the count spends next to nothing on the rows that have no match on `key`, and so gains as much by them as
    /// the stock plan. It drops those of a large source as they arrive, by integers, but after it has computed their columns.
    fn drops_early(&self, (source, key): &SourceColumns) -> bool {
        let evidence = self.evidence;
        evidence.rows(*source) >= WORTH_WAITING as f64
            && !key.iter().any(|&column| is_hashed(plain_type(evidence.data_type(*source, column))))
            && self.computed().all(|own| evidence.is_read(own.source))
    }

    fn unknown_share(&self) -> f64 {
        f64::from(self.guess != Guess::Least)
    }

    /// The share of those that pass the conditions above the joins, and so matter to some task.
    pub fn passing(&self) -> f64 {
        self.queries().map(|query| self.taken(query)).reduce(f64::max).unwrap_or(1.0)
    }

    /// The share that gives a value to a distinct count of such `values`, on average over those counts.
    pub fn counted(&self, values: Hashed) -> Option<f64> {
        let counts = |query: &&Query| {
            let mut origins = query.with_role(Role::Counted).iter().map(|var| self.spec.plan.origin_of(query, var));
            origins.any(|(source, column)| Hashed::of(self.evidence.data_type(source, column)) == values)
        };
        let shares = self.queries().filter(is_distinct).filter(counts).map(|query| self.taken(query)).collect_vec();
        (!shares.is_empty()).then(|| shares.iter().sum::<f64>() / shares.len() as f64)
    }

    /// The time that the stock plan takes for the computed columns of a row that has its matches.
    pub fn computing(&self) -> f64 {
        let of_column = |own: &Computed| {
            let needs = |query: &&Query| self.spec.plan.valued(query).contains(&(own.source, own.column));
            // A value may stand under a `CASE`.
            own.effort * self.queries().filter(needs).map(|query| self.taken(query)).reduce(f64::max).unwrap_or(1.0)
        };
        self.computed().map(of_column).sum()
    }

    fn computed(&self) -> impl Iterator<Item = &Computed> {
        let is_joined = |own: &&Computed| self.chain.tables.iter().any(|table| table.source == own.source);
        self.evidence.contest.usual.computed.iter().filter(is_joined)
    }

    /// The queries of the tasks that read only tables of the chain.
    fn queries(&self) -> impl Iterator<Item = &Query> {
        let plan = &self.spec.plan;
        let is_joined = |atom: &Atom| self.chain.tables.iter().any(|own| own.source == plan.tables[&atom.table].source);
        plan.tasks.iter().map(|task| &task.query).filter(move |query| query.atoms.iter().all(is_joined))
    }

    /// The share of the joined rows that `query` takes. A condition on one table is a column of it that must not be NULL.
    fn taken(&self, query: &Query) -> f64 {
        let is_key = |term: &Term| query.atoms.iter().filter(|atom| atom.vars().contains(term.var)).count() > 1;
        let of_atom = |atom: &Atom| {
            let required = atom.terms.iter().filter(|term| query.variables[term.var].not_null && !is_key(term));
            let required = required.map(|term| term.column).collect_vec();
            let origins = required.iter().map(|&column| self.spec.plan.origin(atom.table, column));
            let present = origins.map(|(source, column)| self.evidence.present(source, column));
            let present = present.map(|own| own.unwrap_or(self.unknown_share())).product();
            let table = &self.spec.plan.tables[&atom.table];
            table.padding.as_ref().map_or(present, |padding| self.padded(table.source, padding, &required, present))
        };
        query.atoms.iter().map(of_atom).product()
    }

    /// The same for an outer join, where the share `present` of the matches has all `required` columns.
    fn padded(&self, source: SourceId, padding: &Padding, required: &[ColumnId], present: f64) -> f64 {
        let (plan, evidence) = (&self.spec.plan, self.evidence);
        let is_filled = |column: &ColumnId| match padding.columns[column.0].fill {
            Fill::Key(_) => true,
            Fill::Null => false,
            Fill::Value(expr) => {
                evidence.contest.exprs[expr.0].evaluate(vec![], 1).is_ok_and(|own| own.logical_null_count() == 0)
            }
        };
        let unmatched = f64::from(required.iter().all(is_filled));
        if present == unmatched || !self.is_known(source) {
            return present;
        }
        let keys = padding.keys().filter(|&(.., theirs)| Some(theirs) != padding.flag());
        let (own, theirs) = keys.map(|(_, own, theirs)| (own, plan.origin(padding.anchor, theirs).1)).unzip();
        match evidence.matched(&(plan.tables[&padding.anchor].source, theirs), &(source, own)) {
            Some(share) => share * present + (1.0 - share) * unmatched,
            None if self.guess == Guess::Least => present.min(unmatched),
            None => present.max(unmatched),
        }
    }

    /// The groups among so many `rows`.
    pub fn groups(&self, rows: f64) -> f64 {
        self.combinations(Role::Group, rows, self.guess >= Guess::Fair)
    }

    /// How many times over those make way for new ones, further on than a glimpse can see.
    pub fn renewals(&self) -> f64 {
        self.columns(Role::Group).map(|own| self.evidence.renewals(&own)).fold(1.0, f64::max)
    }

    /// The values that are counted among so many `rows`.
    pub fn values(&self, rows: f64) -> f64 {
        self.combinations(Role::Counted, rows, self.guess != Guess::Least)
    }

    /// Those of the variables with this role, in the table that has the most by itself.
    fn combinations(&self, role: Role, rows: f64, assumes_many: bool) -> f64 {
        let evidence = self.evidence;
        let of_table = |own: SourceColumns| {
            let assumed = || if assumes_many { evidence.most_values(&own) } else { 1.0 };
            evidence.values(&own).unwrap_or_else(assumed) * self.survivors(own.0, rows)
        };
        self.columns(role).map(of_table).fold(1.0, f64::max).min(rows)
    }

    /// The columns with this role in each table of a distinct count.
    fn columns(&self, role: Role) -> impl Iterator<Item = SourceColumns> {
        let plan = &self.spec.plan;
        let columns = move |query: &Query, atom: &Atom| -> SourceColumns {
            let terms = atom.terms.iter().filter(|term| query.with_role(role).contains(term.var));
            let columns = terms.map(|term| plan.origin(atom.table, term.column).1);
            (plan.tables[&atom.table].source, columns.sorted().collect())
        };
        let queries = self.queries().filter(is_distinct);
        let all = queries.flat_map(move |query| query.atoms.iter().map(move |atom| columns(query, atom)));
        all.unique().filter(|own| !own.1.is_empty())
    }

    /// The share of the rows of a table that are among the `rows` of the join.
    fn survivors(&self, source: SourceId, rows: f64) -> f64 {
        let (chain, evidence) = (self.chain, self.evidence);
        // Each edge leads from a table whose rows are dropped without a match.
        let edges = chain.tables.iter().flat_map(|table| {
            chain.edges(table).flat_map(|(theirs, own)| match table.kind {
                JoinKind::Inner => vec![(theirs.clone(), own.clone()), (own, theirs)],
                JoinKind::Outer => vec![(own, theirs)],
                JoinKind::Semi | JoinKind::Mark => vec![],
            })
        });
        let values =
            edges.filter(|(own, _)| own.0 == source).map(|(a, b)| evidence.values(&a).zip(evidence.values(&b)));
        let shares = values.map(|both| both.map_or(self.unknown_share(), |(own, theirs)| theirs / own));
        shares.fold(rows / evidence.rows(source), f64::min).min(1.0)
    }
}

/// The other queries count rows.
fn is_distinct(query: &&Query) -> bool {
    query.atoms.iter().all(|atom| !atom.weighted)
}
