//! The SQL that the property tests speak.

use std::fmt::{self, Display, Formatter};

use itertools::Itertools;

pub const TABLES: [&str; 3] = ["r", "s", "t"];
pub const COLUMNS: [&str; 3] = ["a", "b", "c"];

pub type Value = Option<i64>;
pub type Row = [Value; COLUMNS.len()];

#[derive(Clone, PartialEq)]
pub enum Expr {
    /// An alias, and a column of it.
    Column(usize, usize),
    Constant(i64),
    Sum(Box<Expr>, Box<Expr>),
    /// `a / (b + 1)`, which never fails here but might for all that the planner knows.
    Quotient(Box<Expr>, Box<Expr>),
    Coalesce(Box<Expr>, i64),
    When(Box<Condition>, Box<Expr>),
}

#[derive(Clone, PartialEq)]
pub enum Condition {
    Compare(Expr, &'static str, Expr),
    IsNull(Expr, bool),
    Between(Expr, Expr, Expr),
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    Unknown(Box<Condition>),
    Exists(Box<Rows>, bool),
    In(Expr, bool, Expr, Box<Rows>),
}

#[derive(Clone, PartialEq)]
pub enum From {
    /// An alias for a table.
    Table(usize, usize),
    Join(Box<From>, &'static str, Box<From>, Condition),
    Cross(Box<From>, Box<From>),
    /// An alias for a union of one or more branches, and whether it is distinct.
    Subquery(usize, Vec<([Expr; 3], Rows)>, bool),
}

/// FROM and WHERE.
#[derive(Clone, PartialEq)]
pub struct Rows(pub From, pub Vec<Condition>);

pub enum Aggregate {
    Rows,
    /// A function, and whether it is distinct.
    Call(&'static str, bool, Expr),
    /// `COUNT(DISTINCT a, b)`
    Columns(Vec<Expr>),
    /// `COUNT(DISTINCT (a, b))`
    Tuple(Vec<Expr>),
}

pub struct Select {
    pub keys: Vec<Expr>,
    /// Nothing, `ROLLUP` or `CUBE`.
    pub sets: &'static str,
    pub aggregates: Vec<(Aggregate, Option<Condition>)>,
    pub rows: Rows,
}

fn not(positive: bool) -> &'static str {
    if positive { "" } else { "NOT " }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Column(alias, column) => write!(f, "x{alias}.{}", COLUMNS[*column]),
            Self::Constant(value) => write!(f, "{value}"),
            Self::Sum(a, b) => write!(f, "({a} + {b})"),
            Self::Quotient(a, b) => write!(f, "({a} / ({b} + 1))"),
            Self::Coalesce(a, b) => write!(f, "COALESCE({a}, {b})"),
            Self::When(condition, value) => write!(f, "CASE WHEN {condition} THEN {value} END"),
        }
    }
}

impl Display for Condition {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Compare(a, op, b) => write!(f, "({a} {op} {b})"),
            Self::IsNull(a, positive) => write!(f, "({a} IS {}NULL)", not(*positive)),
            Self::Between(a, low, high) => write!(f, "({a} BETWEEN {low} AND {high})"),
            Self::All(all) => write!(f, "({})", all.iter().join(" AND ")),
            Self::Any(any) => write!(f, "({})", any.iter().join(" OR ")),
            Self::Not(condition) => write!(f, "(NOT {condition})"),
            Self::Unknown(condition) => write!(f, "({condition} IS UNKNOWN)"),
            Self::Exists(rows, positive) => write!(f, "({}EXISTS (SELECT 1 {rows}))", not(*positive)),
            Self::In(a, positive, b, rows) => write!(f, "({a} {}IN (SELECT {b} {rows}))", not(*positive)),
        }
    }
}

impl Display for From {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Table(alias, table) => write!(f, "{} x{alias}", TABLES[*table]),
            Self::Join(left, kind, right, on) => write!(f, "({left} {kind} JOIN {right} ON {on})"),
            Self::Cross(left, right) => write!(f, "({left} CROSS JOIN {right})"),
            Self::Subquery(alias, branches, distinct) => {
                let select = if *distinct && branches.len() == 1 { "SELECT DISTINCT" } else { "SELECT" };
                let mut branches =
                    branches.iter().map(|([a, b, c], rows)| format!("{select} {a} AS a, {b} AS b, {c} AS c {rows}"));
                write!(f, "({}) x{alias}", branches.join(if *distinct { " UNION " } else { " UNION ALL " }))
            }
        }
    }
}

impl Display for Rows {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "FROM {}{}{}", self.0, if self.1.is_empty() { "" } else { " WHERE " }, self.1.iter().join(" AND "))
    }
}

impl Display for Select {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let aggregates = self.aggregates.iter().map(|(aggregate, filter)| {
            let call = match aggregate {
                Aggregate::Rows => "COUNT(*)".into(),
                Aggregate::Call(name, distinct, value) => {
                    format!("{name}({}{value})", if *distinct { "DISTINCT " } else { "" })
                }
                Aggregate::Columns(values) => format!("COUNT(DISTINCT {})", values.iter().join(", ")),
                Aggregate::Tuple(values) => format!("COUNT(DISTINCT ({}))", values.iter().join(", ")),
            };
            filter.iter().fold(call, |call, filter| format!("{call} FILTER (WHERE {filter})"))
        });
        let columns = self.keys.iter().map(Expr::to_string).chain(aggregates).zip(0..);
        write!(f, "SELECT {} {}", columns.map(|(column, n)| format!("{column} AS o{n}")).join(", "), self.rows)?;
        match (self.keys.iter().join(", "), self.sets) {
            (keys, _) if keys.is_empty() => Ok(()),
            (keys, "") => write!(f, " GROUP BY {keys}"),
            (keys, sets) => write!(f, " GROUP BY {sets} ({keys})"),
        }
    }
}
