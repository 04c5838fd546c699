//! The SQL that the property tests speak.

pub const TABLES: [&str; 3] = ["r", "s", "t"];

/// A column's name says what it holds: `a`, `b` and `c` small integers, `k` the world's key type, and `f` floats.
pub type Name = char;
pub const COLUMNS: [Name; 5] = ['a', 'b', 'c', 'k', 'f'];

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Integer,
    Key,
    Float,
}

impl Type {
    pub fn of(name: Name) -> Self {
        match name {
            'k' => Self::Key,
            'f' => Self::Float,
            _ => Self::Integer,
        }
    }
}

/// The number of a table in a statement. Subqueries side by side use the same numbers again.
pub type Alias = usize;

#[derive(Clone, PartialEq)]
pub enum Expr {
    Column(Alias, Name),
    /// A column that `USING` has made of two, written without a table.
    Shared(Alias, Name),
    Constant(i64),
    Binary(Box<Expr>, &'static str, Box<Expr>),
    Not(Box<Expr>),
    Abs(Box<Expr>),
    IsNull(Box<Expr>),
    Between(Box<[Expr; 3]>),
    Coalesce(Box<[Expr; 2]>),
    /// A condition and a value.
    When(Box<[Expr; 2]>),
    Scalar(Box<Query>),
    Exists(Box<Query>),
    /// `IN`, `NOT IN`, or a comparison with `ANY` or `ALL`.
    Quantified(Box<Expr>, &'static str, Box<Query>),
    /// `(a, b) IN (…)`
    RowIn(Box<[Expr; 2]>, Box<Query>),
    /// Whether the first is `= ANY` of an array of the other two, and never NULL unless it is itself.
    Among(Box<[Expr; 3]>),
    /// An array of two, as the first item of a `SELECT` without groups. Each row is given once with either.
    Unnest(Box<[Expr; 2]>),
    /// With its `FILTER`.
    Aggregate(Box<Aggregate>, Option<Box<Expr>>),
    /// A key of the `GROUP BY`, and its position there.
    Key(Box<Expr>, usize),
    /// Text with a `$` for each argument, which the evaluator does not know.
    Foreign(&'static str, Vec<Expr>),
}

#[derive(Clone, PartialEq)]
pub enum Aggregate {
    Rows,
    Call(&'static str, Quantifier, Expr),
    /// `COUNT(DISTINCT a, b)`
    Columns(Vec<Expr>),
    /// `COUNT(DISTINCT (a, b))`
    Tuple(Vec<Expr>),
    /// `COUNT(t.*)`, with the table's columns.
    Table(Quantifier, Alias, Vec<Name>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Quantifier {
    All,
    Distinct,
}

#[derive(Clone, PartialEq)]
pub enum From {
    /// One of [`TABLES`], or after those, of the statement's CTEs.
    Table(Alias, usize),
    Derived(Alias, Box<Query>),
    Lateral(Alias, Box<Query>),
    /// The kind is `INNER`, `LEFT`, `RIGHT`, `FULL`, `CROSS`, or a comma.
    Join(Box<From>, &'static str, Box<From>, On),
}

#[derive(Clone, PartialEq)]
pub enum On {
    Conditions(Vec<Expr>),
    /// With an alias for the shared columns.
    Using(Alias, Vec<Name>),
    Natural(Alias, Vec<Name>),
}

#[derive(Clone, PartialEq)]
pub struct Select {
    pub quantifier: Quantifier,
    pub items: Vec<(Expr, Name)>,
    pub from: From,
    pub conditions: Vec<Expr>,
    pub grouping: Option<Grouping>,
}

#[derive(Clone, PartialEq)]
pub struct Grouping {
    pub keys: Vec<Expr>,
    /// Nothing, `ROLLUP` or `CUBE`.
    pub sets: &'static str,
    pub having: Option<Expr>,
}

#[derive(Clone, PartialEq)]
pub enum Query {
    Select(Box<Select>),
    /// `UNION`, `UNION ALL`, `INTERSECT` or `EXCEPT`.
    Set(Box<Query>, &'static str, Box<Query>),
    /// The first rows after an offset, in the order of all columns.
    Limit {
        rows: Box<Query>,
        offset: usize,
        limit: usize,
    },
    /// `DISTINCT ON` the first column, in the order of all columns.
    Firsts(Box<Query>),
    /// An order that does not show in the result, since rows are compared as a multiset.
    Ordered(Box<Query>, Expr),
}

pub struct Statement {
    pub ctes: Vec<Query>,
    pub query: Query,
}

impl Query {
    pub fn names(&self) -> Vec<Name> {
        match self {
            Self::Select(select) => select.items.iter().map(|(_, name)| *name).collect(),
            Self::Set(rows, ..) | Self::Limit { rows, .. } | Self::Firsts(rows) | Self::Ordered(rows, _) => {
                rows.names()
            }
        }
    }
}

pub fn binary(left: Expr, op: &'static str, right: Expr) -> Expr {
    Expr::Binary(left.into(), op, right.into())
}
