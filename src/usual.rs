//! The stock plan of an aggregate, as far as its cost goes. The count weighs itself against this.

use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use sharpcq_core::query::{ColumnId, SourceId};

/// Some columns of a source.
pub type SourceColumns = (SourceId, Vec<ColumnId>);

#[derive(Clone, Debug)]
pub struct Usual {
    /// The joins of each branch of a `UNION`.
    pub branches: Vec<Chain>,
    /// What the aggregate does with each row that they give.
    pub work: Vec<RowWork>,
    /// The columns of the sources that take time to compute, and that it computes only after the joins.
    pub computed: Vec<Computed>,
    /// Whether the count hands values to a stock aggregation, and not only totals.
    pub lists_values: bool,
    /// Whether a task rests on how the rows of two tables relate, as when the core drops an atom. That need not hold
    /// once rows have been dropped from one of them.
    pub relates_tables: bool,
}

impl Usual {
    pub fn tables(&self) -> impl Iterator<Item = &Joined> {
        self.branches.iter().flat_map(|chain| &chain.tables)
    }

    /// That of all computed columns of a source.
    pub fn effort(&self, source: SourceId) -> f64 {
        self.computed.iter().filter(|own| own.source == source).map(|own| own.effort).sum()
    }

    /// The two columns of each equality.
    pub fn keys(&self) -> impl Iterator<Item = [(SourceId, ColumnId); 2]> {
        self.branches.iter().flat_map(|chain| {
            chain.tables.iter().flat_map(|table| {
                table.keys.iter().map(|key| [(table.source, key.own), (chain.tables[key.table].source, key.theirs)])
            })
        })
    }

    /// The values of which the aggregate keeps a set of its own for each group. Integers share one table.
    pub fn sets(&self) -> impl Iterator<Item = Hashed> {
        self.work.iter().filter_map(|work| match *work {
            RowWork::HashInGroup(values) if values != Hashed::Integer => Some(values),
            _ => None,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Computed {
    pub source: SourceId,
    pub column: ColumnId,
    /// In nanoseconds for each row.
    pub effort: f64,
}

/// Tables that are joined one after another.
#[derive(Clone, Debug)]
pub struct Chain {
    pub tables: Vec<Joined>,
    /// Whether there are conditions beyond the keys.
    pub is_filtered: bool,
}

impl Chain {
    /// The keys of `table` to each earlier one: the columns of that, and its own.
    pub fn edges<'a>(&'a self, table: &'a Joined) -> impl Iterator<Item = (SourceColumns, SourceColumns)> {
        table.keys.iter().map(|key| key.table).unique().map(|earlier| {
            let (theirs, own) =
                table.keys.iter().filter(|key| key.table == earlier).map(|key| (key.theirs, key.own)).unzip();
            ((self.tables[earlier].source, theirs), (table.source, own))
        })
    }
}

#[derive(Clone, Debug)]
pub struct Joined {
    pub source: SourceId,
    pub kind: JoinKind,
    pub keys: Vec<Key>,
    /// Whether no other table of the chain reads the same files.
    pub is_alone: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinKind {
    Inner,
    Outer,
    Semi,
    /// An anti or mark join.
    Mark,
}

/// An equality with an earlier table of the chain.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub own: ColumnId,
    pub table: usize,
    pub theirs: ColumnId,
}

#[derive(Clone, Copy, Debug)]
pub enum RowWork {
    /// A value is looked up in a hash table.
    Hash(Hashed),
    /// The same, in a set for each group. Nested values go into such a set even without groups.
    HashInGroup(Hashed),
    Accumulate,
    /// `MIN` or `MAX` of text.
    CompareText,
    /// `FIRST_VALUE` and its like.
    Pick,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hashed {
    Integer,
    Fixed,
    Text,
    Nested,
}

impl Hashed {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            _ if data_type.is_nested() => Self::Nested,
            _ if data_type.is_integer() => Self::Integer,
            _ if data_type.is_primitive() || *data_type == DataType::Boolean => Self::Fixed,
            _ => Self::Text,
        }
    }
}
