//! Turns loaded columns into tables of codes. Columns whose codes must be comparable share a *domain* of codes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use sharpcq_core::data::{Column, Context, Error, NULL, NullKeys, PadWith, Relation, Result, pad};
use sharpcq_core::query::{ColumnId, Condition, ExprId, Measure, Query, SourceId, TableId, Term, VarId};

use super::dictionary::{Dictionary, Needs};
use super::flag::{CodedTable, clear_unmatched};
use crate::exec::host::HostExpr;
use crate::exec::load::{Layout, Loaded, RawColumn};
use crate::plan::{Compared, CountPlan, Fill, Spec};

type SourceColumn = (SourceId, ColumnId);

/// What a domain encodes: a column of a part, or the value that pads a computed column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Member {
    Column(usize, ColumnId),
    Padding(SourceColumn, ExprId),
}

pub struct Database<'a> {
    plan: &'a CountPlan,
    tables: BTreeMap<TableId, CodedTable>,
    domains: Domains,
    dictionaries: BTreeMap<SourceColumn, Dictionary>,
}

/// A union-find over source columns.
#[derive(Default)]
struct Domains {
    parents: BTreeMap<SourceColumn, SourceColumn>,
    /// Columns whose codes must ascend with their values.
    ordered: Vec<SourceColumn>,
    /// Columns of which more matters than whether they are NULL.
    valued: Vec<SourceColumn>,
}

impl Domains {
    fn new(spec: &Spec, queries: &[&Query]) -> Self {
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

    fn root(&self, mut origin: SourceColumn) -> SourceColumn {
        while let Some(&parent) = self.parents.get(&origin) {
            origin = parent;
        }
        origin
    }

    fn unite(&mut self, a: SourceColumn, b: SourceColumn) {
        let (a, b) = (self.root(a), self.root(b));
        if a != b {
            self.parents.insert(a.max(b), a.min(b));
        }
    }
}

impl<'a> Database<'a> {
    /// Encodes what `queries` read of `parts`, freeing each column as it goes.
    pub fn new(
        cx: &Context,
        spec: &'a Spec,
        exprs: &[HostExpr],
        queries: &[&Query],
        layout: &Layout,
        mut parts: Vec<Loaded>,
    ) -> Result<Self> {
        let (_span, plan) = (tracing::debug_span!("encode").entered(), &spec.plan);
        let tables: Vec<TableId> = queries.iter().flat_map(|query| plan.tables_of(query)).unique().collect();
        let mut needed: BTreeSet<(TableId, ColumnId)> = BTreeSet::new();
        for atom in queries.iter().flat_map(|query| &query.atoms) {
            needed.extend(atom.terms.iter().map(|term| (atom.table, term.column)));
        }
        for (&table, padding) in tables.iter().filter_map(|table| Some((table, plan.tables[table].padding.as_ref()?))) {
            let compared = padding.inequalities.iter().map(|compared| (compared.own, compared.theirs));
            let pairs = padding.keys().map(|(own, _, theirs)| (own, theirs)).chain(compared);
            needed.extend(pairs.flat_map(|(own, theirs)| [(table, own), (padding.anchor, theirs)]));
        }

        let domains = Domains::new(spec, queries);
        let mut members: BTreeMap<SourceColumn, BTreeSet<Member>> = BTreeMap::new();
        for &(table, column) in &needed {
            let origin = plan.origin(table, column);
            let members = members.entry(domains.root(origin)).or_default();
            members.insert(Member::Column(layout.part_of[&table], origin.1));
            if let Some(Fill::Value(expr)) = plan.tables[&table].padding.as_ref().map(|p| p.columns[column].fill) {
                members.insert(Member::Padding(origin, expr));
            }
        }
        let work = parts.iter().map(|part| (part.rows * part.columns.len()) as f64).sum::<f64>() / 4.0;
        let mut jobs = vec![];
        for (root, members) in members {
            let (mut columns, mut data_type) = (vec![], None);
            for &member in &members {
                columns.push(match member {
                    Member::Column(part, ColumnId(column)) => {
                        data_type = Some(parts[part].schema.field(column).data_type().clone());
                        std::mem::take(&mut parts[part].columns[column])
                    }
                    Member::Padding(_, expr) => RawColumn::of(exprs[expr.0].evaluate(vec![], 1)?)?,
                });
            }
            jobs.extend(data_type.map(|data_type| (root, members, columns, data_type)));
        }
        let lens: Vec<usize> = parts.into_iter().map(|part| part.rows).collect();
        let sums = queries.iter().any(|query| matches!(query.measure, Measure::Sum(_)));
        let encoded = cx.map(work, jobs, |(root, members, columns, data_type)| {
            let has = |origins: &[SourceColumn]| origins.iter().any(|&origin| domains.root(origin) == root);
            let (dictionary, columns) = match has(&domains.valued) {
                true => {
                    Dictionary::encode(cx, columns, &data_type, Needs { order: has(&domains.ordered), density: sums })?
                }
                false => Dictionary::encode(
                    cx,
                    columns.iter().map(RawColumn::presence).collect(),
                    &DataType::Int32,
                    Needs::default(),
                )?,
            };
            Ok(((root, dictionary), members.into_iter().zip(columns)))
        })?;
        let (dictionaries, columns): (_, Vec<_>) = encoded.into_iter().unzip();
        let columns: BTreeMap<Member, Arc<Column>> = columns.into_iter().flatten().collect();

        let mut database = Self { plan, tables: BTreeMap::new(), domains, dictionaries };
        for id in tables {
            let part = layout.part_of[&id];
            let own = needed.iter().filter(|(table, _)| *table == id).map(|&(_, column)| column);
            let own =
                own.map(|column| (column, Arc::clone(&columns[&Member::Column(part, plan.origin(id, column).1)])));
            let table = CodedTable { columns: own.collect(), len: lens[part] };
            if let Some(padding) = &plan.tables[&id].padding
                && let Some(anchor) = database.tables.get_mut(&padding.anchor)
            {
                clear_unmatched(cx, padding, &table, anchor)?;
            }
            let table = database.padded(cx, queries, id, table, &columns)?;
            database.tables.insert(id, table);
        }
        Ok(database)
    }

    /// `table`, with its padding if it has any.
    fn padded(
        &self,
        cx: &Context,
        queries: &[&Query],
        id: TableId,
        table: CodedTable,
        encoded: &BTreeMap<Member, Arc<Column>>,
    ) -> Result<CodedTable> {
        let Some(padding) = &self.plan.tables[&id].padding else { return Ok(table) };
        u32::try_from(table.len).map_err(|_| Error::TooLarge)?;
        let anchor = &self.tables[&padding.anchor];
        let columns = table.columns.iter().map(|(&own, column)| {
            let fill = match padding.columns[own].fill {
                Fill::Key(theirs) => PadWith::Key(Arc::clone(&anchor.columns[&theirs])),
                Fill::Null => PadWith::Code(NULL),
                Fill::Value(expr) => PadWith::Code(encoded[&Member::Padding(self.plan.origin(id, own), expr)].codes[0]),
            };
            (Arc::clone(column), fill)
        });
        // Rows of NULLs are not worth adding if every query that reads them would drop them.
        let drops = |query: &Query, term: &Term| {
            padding.columns[term.column].fill == Fill::Null && query.variables[term.var].not_null
        };
        let keeps = |query: &&Query| {
            // On a cluster, a table can stay behind as the anchor of another when its own atom is done beforehand.
            let mut atoms = query.atoms.iter().filter(|atom| atom.table == id).peekable();
            match atoms.peek() {
                Some(_) => atoms.any(|atom| !atom.terms.iter().any(|term| drops(query, term))),
                None => self.plan.tables_of(query).contains(&id),
            }
        };
        let anchor_len = queries.iter().any(keeps).then_some(anchor.len);
        let null_keys = if padding.null_equal { NullKeys::Match } else { NullKeys::Differ };
        let (columns, len) = pad(cx, (&columns.collect_vec(), table.len), anchor_len, null_keys)?;
        Ok(CodedTable { columns: table.columns.into_keys().zip(columns).collect(), len })
    }

    /// The rows of each atom.
    pub fn relations(&self, query: &Query) -> Vec<Relation> {
        let relations = query.atoms.iter().map(|atom| {
            let table = &self.tables[&atom.table];
            let columns = atom.terms.iter().map(|term| (term.var, Arc::clone(&table.columns[&term.column])));
            Relation { columns: columns.collect(), len: table.len }
        });
        relations.collect()
    }

    pub fn may_have_null(&self, (table, column): (TableId, ColumnId)) -> bool {
        self.plan.tables[&table].padding.is_some() || self.tables[&table].columns[&column].nullable
    }

    pub fn dictionary(&self, query: &Query, var: VarId) -> &Dictionary {
        &self.dictionaries[&self.domains.root(self.plan.origin_of(query, var))]
    }
}
