//! What the recogniser hands to an operator: plain data, which can be sent to another machine.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use sharpcq_core::count::Options;
use sharpcq_core::decompose::{Statistics, Structural, structural};
use sharpcq_core::query::{ColumnId, ExprId, Hypergraph, Query, SourceId, TableId, Test, VarId};

/// The type of partial counts. It holds any `u64`, negated too, and sums of them do not wrap.
pub const COUNT_TYPE: DataType = DataType::Decimal128(20, 0);
/// The same for any `u128`. It is that of a count that is cast to a wide decimal, or that others are subtracted from.
pub const WIDE_COUNT_TYPE: DataType = DataType::Decimal256(40, 0);

/// Everything about an operator but its inputs and expressions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spec {
    pub plan: CountPlan,
    pub options: Options,
    /// The estimated rows of each input.
    pub rows: Vec<Option<usize>>,
    /// The input that is read only when all others are loaded.
    pub last: Option<SourceId>,
    pub notes: Vec<String>,
    /// Whether the plans of the inputs can simply be run again.
    pub can_start_over: bool,
    /// Whether the plan is a coordinator's.
    pub on_cluster: bool,
    /// Whether several workers each run the operator, and count a share of the answers.
    pub shared: bool,
    /// How many they are, and their shares of each task, once that is settled.
    pub workers: Option<usize>,
    pub grids: Vec<Grid>,
    /// The sources of which it gets only the rows that its shares need.
    pub dealt: Vec<SourceId>,
    /// Whether each task gives a group in one row. If not, it may be split on counted variables, and the plan above adds
    /// the rows up.
    pub whole: bool,
    /// Whether, beyond that, all tasks give their results for a group in the same row.
    pub merged: bool,
    pub best: Option<Best>,
}

/// What work is split on: a column of an unpadded table that is a free variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cut {
    pub table: TableId,
    pub column: ColumnId,
}

/// Divides the answers of a task among workers: each has one combination of the shares of some variables.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Grid {
    /// Each with its number of shares. With none, one worker has the whole task.
    pub axes: Vec<(Cut, u64)>,
}

impl Grid {
    /// The same with `ways` times as many shares of `cut`.
    pub fn split(&self, cut: Cut, ways: u64) -> Self {
        let mut axes = BTreeMap::from_iter(self.axes.iter().copied());
        *axes.entry(cut).or_insert(1) *= ways;
        Self { axes: axes.into_iter().collect() }
    }
}

/// Only the groups with the greatest counts are read, or with the least. Those that tie with the last go out too.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Best {
    /// That of the count, in the output.
    pub column: usize,
    pub groups: usize,
    pub are_greatest: bool,
}

/// All the counting queries behind one SQL aggregate. They share their inputs and the columns of their output.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CountPlan {
    /// The name of each input.
    pub sources: Vec<String>,
    pub tables: BTreeMap<TableId, Table>,
    pub tasks: Vec<Task>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Table {
    pub source: SourceId,
    /// Without padding, the columns of a table are those of its source.
    pub padding: Option<Padding>,
}

/// Makes an inner join act as an outer join: the table gets a row for each key of `anchor` that it has no match for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Padding {
    pub anchor: TableId,
    pub null_equal: bool,
    pub columns: Vec<PaddedColumn>,
    /// With any of these, the last key is a flag, and is made NULL in the rows of the anchor that have no match.
    pub inequalities: Vec<Compared<ColumnId>>,
}

/// An inequality between a value of a padded table and one of its anchor, which `test` calls [`OWN`] and [`THEIRS`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Compared<T> {
    pub own: T,
    pub theirs: T,
    pub test: Test,
}

pub const OWN: VarId = VarId(0);
pub const THEIRS: VarId = VarId(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PaddedColumn {
    /// The column of the source.
    pub from: ColumnId,
    pub fill: Fill,
}

/// What a column holds in the added rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fill {
    /// The value of this column of the anchor.
    Key(ColumnId),
    Null,
    /// The column is computed above the outer join, and this is what it comes to on a row of NULLs.
    Value(ExprId),
}

/// One counting query. It gives a row for each group; without group variables it always gives one row.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    /// What the task contributes to, in the user's words.
    pub label: String,
    pub written: Query,
    /// The core of `written`, with stored views put in. This is what runs.
    pub query: Query,
    /// The names of the atoms that are not in the core.
    pub dropped: Vec<String>,
    /// Whether the search for the core ran out of budget.
    pub core_cut_short: bool,
    /// What the task puts in each column of the output.
    pub slots: Vec<Slot>,
    /// For a task that only lists the groups: the other tasks that may turn out to list them all.
    pub stand_ins: Vec<StandIn>,
}

/// A task that gives every group of the join if these columns have no NULL.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StandIn {
    pub task: usize,
    pub columns: Vec<(TableId, ColumnId)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Slot {
    Null,
    Var(VarId),
    /// The number of answers, or 0 or NULL if there are none. Inclusion and exclusion gives it a coefficient.
    Count {
        coefficient: i8,
    },
    /// The sum, minimum or maximum.
    Value,
    /// DataFusion's number for the grouping set.
    GroupingId(u64),
}

impl Spec {
    /// What can be assumed about the atoms of `graph`, the hypergraph of a task, before any data is read.
    pub fn statistics(&self, task: usize, graph: &Hypergraph) -> Statistics {
        let atoms = self.plan.tasks[task].query.atoms.iter();
        let rows: Vec<_> = atoms.map(|atom| self.rows[self.plan.tables[&atom.table].source]).collect();
        Statistics::from_rows(graph, &rows)
    }

    /// The best #-hypertree decomposition of a task by those assumptions.
    pub fn structural(&self, task: usize) -> Structural {
        let graph = self.plan.tasks[task].query.hypergraph();
        structural(&graph, &self.statistics(task, &graph), self.options.limits)
    }
}

impl CountPlan {
    /// The source column that the values of a table's column come from.
    pub fn origin(&self, table: TableId, column: ColumnId) -> (SourceId, ColumnId) {
        let table = &self.tables[&table];
        (table.source, table.padding.as_ref().map_or(column, |padding| padding.columns[column].from))
    }

    /// The source column of the first term that binds `var`.
    pub fn origin_of(&self, query: &Query, var: VarId) -> (SourceId, ColumnId) {
        let terms = query.atoms.iter().flat_map(|atom| atom.terms.iter().map(move |term| (atom.table, term)));
        let (table, term) = terms.into_iter().find(|(_, term)| term.var == var).expect("every variable is in an atom");
        self.origin(table, term.column)
    }

    /// The source columns whose values matter to `query`.
    pub fn valued(&self, query: &Query) -> Vec<(SourceId, ColumnId)> {
        let terms = query.atoms.iter().flat_map(|atom| atom.terms.iter().map(move |term| (atom.table, term)));
        let valued = query.valued();
        terms
            .filter(|(_, term)| valued.contains(term.var))
            .map(|(table, term)| self.origin(table, term.column))
            .collect()
    }

    /// Whether sorting may have something to eliminate.
    pub fn has_inequalities(&self) -> bool {
        self.tasks.iter().any(|task| task.query.has_inequalities()) || self.flags().next().is_some()
    }

    /// Each flag: the anchor and its column, and the padded table that decides it.
    pub fn flags(&self) -> impl Iterator<Item = ((TableId, ColumnId), TableId)> {
        self.tables.iter().filter_map(|(&id, table)| {
            let padding = table.padding.as_ref()?;
            Some(((padding.anchor, padding.flag()?), id))
        })
    }

    /// Leaves out the tables and sources that no task reads. Returns the former number of each source that is left.
    pub fn drop_unread(&mut self) -> Vec<SourceId> {
        let read: Vec<TableId> = self.tasks.iter().flat_map(|task| self.tables_of(&task.query)).collect();
        self.tables.retain(|table, _| read.contains(table));
        let kept: Vec<SourceId> = self.tables.values().map(|table| table.source).sorted().dedup().collect();
        self.tables.values_mut().for_each(|table| table.source = SourceId(kept.partition_point(|&s| s < table.source)));
        self.sources = kept.iter().map(|&source| self.sources[source].clone()).collect();
        kept
    }

    /// The tables that `query` reads, each after its anchor.
    pub fn tables_of(&self, query: &Query) -> Vec<TableId> {
        let mut tables = vec![];
        for atom in &query.atoms {
            let anchor = |table: &TableId| self.tables[table].padding.as_ref().map(|padding| padding.anchor);
            let chain = std::iter::successors(Some(atom.table), anchor).take_while(|table| !tables.contains(table));
            let chain: Vec<TableId> = chain.collect();
            tables.extend(chain.into_iter().rev());
        }
        tables
    }
}

impl Task {
    /// Whether its atoms form a cycle, alone or with conditions that sorting does not eliminate. One on two tables that
    /// are joined through a third is enough.
    pub fn is_cyclic(&self) -> bool {
        let tested = self.query.predicates.iter().filter(|own| own.condition.inequality().is_none());
        Hypergraph { predicates: tested.map(|own| own.vars()).collect(), ..self.query.full_hypergraph() }.is_cyclic()
    }

    pub fn counts_into(&self, column: usize) -> bool {
        matches!(self.slots[column], Slot::Count { .. })
    }

    /// The columns of the output that tell the task's rows apart, and their variables.
    pub fn keys(&self) -> impl Iterator<Item = (usize, VarId)> {
        let key = |(column, slot): (usize, &Slot)| if let Slot::Var(var) = slot { Some((column, *var)) } else { None };
        self.slots.iter().enumerate().filter_map(key)
    }
}

impl Padding {
    /// The column of the anchor that is NULL where it has no match.
    pub fn flag(&self) -> Option<ColumnId> {
        self.keys().last().filter(|_| !self.inequalities.is_empty()).map(|(.., theirs)| theirs)
    }

    /// Each key: its column in the padded table, in the source, and in the anchor.
    pub fn keys(&self) -> impl Iterator<Item = (ColumnId, ColumnId, ColumnId)> + '_ {
        self.columns.iter().enumerate().filter_map(|(position, column)| match column.fill {
            Fill::Key(anchor) => Some((ColumnId(position), column.from, anchor)),
            Fill::Null | Fill::Value(_) => None,
        })
    }
}
