//! Turns loaded columns into tables of codes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use sharpcq_core::data::{Buffer, Column, Context, Error, NULL, NullKeys, Nulls, PadWith, Relation, Result, pad};
use sharpcq_core::query::{Atom, ColumnId, ExprId, Measure, Query, TableId, Term, VarId};

use super::dictionary::{Dictionary, Needs};
use super::flag::{CodedTable, clear_unmatched};
use super::row_weights::{Condensed, RowWeights};
use crate::exec::domains::{Domains, SourceColumn};
use crate::exec::job::Job;
use crate::exec::load::{Layout, Loaded, RawColumn, Usage};
use crate::plan::{CountPlan, Fill};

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
    /// For each table that is condensed: the weights of its part, and if it is padded, which row of that each of its own is.
    condensed: BTreeMap<TableId, (Arc<RowWeights>, Option<Arc<Column>>)>,
}

impl<'a> Database<'a> {
    /// Encodes what `queries` read of `parts`, freeing each column as it goes.
    pub fn new(
        cx: &Context,
        job: &'a Job,
        queries: &[&Query],
        layout: &Layout,
        mut parts: Vec<Loaded>,
    ) -> Result<Self> {
        let (_span, plan) = (tracing::debug_span!("encode").entered(), &job.spec.plan);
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

        let domains = Domains::new(&job.spec, queries);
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
            let (mut columns, mut data_type, mut is_valued) = (vec![], None, domains.has_any(root, &domains.valued));
            for &member in &members {
                columns.push(match member {
                    Member::Column(part, ColumnId(column)) => {
                        data_type = Some(parts[part].schema.field(column).data_type().clone());
                        is_valued &= parts[part].recipe.as_ref().is_none_or(|own| own.columns[column].0.keeps_values());
                        std::mem::take(&mut parts[part].columns[column])
                    }
                    Member::Padding(_, expr) => RawColumn::of(job.exprs[expr.0].evaluate(vec![], 1)?)?,
                });
            }
            jobs.extend(data_type.map(|data_type| (root, members, columns, is_valued.then_some(data_type))));
        }
        let weights = parts.iter_mut().map(|part| RowWeights::take(part).map(Arc::new)).collect_vec();
        let lens: Vec<usize> = parts.into_iter().map(|part| part.rows).collect();
        let sums = queries.iter().any(|query| matches!(query.measure, Measure::Sum(_)));
        let encoded = cx.map(work, jobs, |(root, members, columns, data_type)| {
            let numbered = columns.iter().find_map(|column| column.numbered.clone());
            let needs = Needs { order: domains.has_any(root, &domains.ordered), density: sums };
            let (mut dictionary, columns) = match data_type {
                Some(data_type) => Dictionary::encode(cx, columns, &data_type, needs)?,
                None => {
                    let columns = columns.into_iter().map(|column| column.presence()).collect();
                    Dictionary::encode(cx, columns, &DataType::Int32, Needs::default())?
                }
            };
            if let Some(bytes) = numbered {
                dictionary = dictionary.of_numbered(cx, &bytes.0, job.schema_of(root.0).field(root.1.0).data_type())?;
            }
            Ok(((root, dictionary), members.into_iter().zip(columns)))
        })?;
        let (dictionaries, columns): (_, Vec<_>) = encoded.into_iter().unzip();
        let columns: BTreeMap<Member, Arc<Column>> = columns.into_iter().flatten().collect();

        let mut database = Self { plan, tables: BTreeMap::new(), domains, dictionaries, condensed: BTreeMap::new() };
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
            let has_weights = weights[part].is_some() && plan.tables[&id].padding.is_some();
            let rows = has_weights.then(|| Buffer::collect(cx, 0..table.len as u32)).transpose()?;
            let mut rows = rows.map(|rows| Column::new(rows, table.len + 1, Nulls::Possible));
            let table = database.padded(cx, queries, id, (table, &mut rows), &columns)?;
            database.condensed.extend(weights[part].clone().map(|weights| (id, (weights, rows))));
            database.tables.insert(id, table);
        }
        Ok(database)
    }

    /// `table`, with its padding if it has any. `rows` numbers its rows, and is padded with the next number.
    fn padded(
        &self,
        cx: &Context,
        queries: &[&Query],
        id: TableId,
        (table, rows): (CodedTable, &mut Option<Arc<Column>>),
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
        let columns = columns.chain(rows.clone().map(|rows| (rows, PadWith::Code(table.len as u32)))).collect_vec();
        let (mut columns, len) = pad(cx, (&columns, table.len), anchor_len, null_keys)?;
        *rows = rows.as_ref().and_then(|_| columns.pop());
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

    /// What the rows of `atom` weigh, if they are condensed and `query` counts those that they stand for.
    pub fn condensed(&self, query: &Query, atom: &Atom) -> Option<Condensed> {
        let (part, rows) = self.condensed.get(&atom.table)?;
        let column = |term: &Term| self.plan.origin(atom.table, term.column).1;
        let is_counted = |term: &Term| {
            [part.recipe.columns[column(term)].0, Usage::of(self.plan, query, atom, term)] == [Usage::Counted; 2]
        };
        let summed = atom.terms.iter().find(|term| query.measure == Measure::Sum(term.var));
        let summed = summed.and_then(|term| part.summed(column(term)));
        (atom.weighted || atom.terms.iter().any(is_counted)).then(|| Condensed {
            part: Arc::clone(part),
            rows: rows.clone(),
            summed,
        })
    }

    pub fn may_have_null(&self, (table, column): (TableId, ColumnId)) -> bool {
        self.plan.tables[&table].padding.is_some() || self.tables[&table].columns[&column].nullable
    }

    pub fn dictionary(&self, query: &Query, var: VarId) -> &Dictionary {
        &self.dictionaries[&self.domains.root(self.plan.origin_of(query, var))]
    }
}
