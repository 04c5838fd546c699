//! SQL by its definition: nested loops and three-valued logic.

use std::cell::Cell;
use std::cmp::Ordering;
use std::collections::BTreeMap;

use itertools::Itertools;

use super::syntax::{Aggregate, Alias, COLUMNS, Expr, From, Name, On, Quantifier, Query, Select, Statement};
use super::value::{Value, any};

/// The expressions and rows that one statement may take.
const STEPS: usize = 300_000;

pub type Row = Vec<Value>;

pub struct Answer {
    pub rows: Vec<Row>,
    /// Whether it met a [special](Value::is_special) float on the way.
    pub met_special: bool,
}

/// Why there is no answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// It divides by zero, or a scalar subquery has two rows. A database may or may not get that far.
    Fails,
    TooLarge,
    /// DataFusion's grouped `MIN` and `MAX` depend on the order of the rows if there is a NaN or both zeros.
    Undetermined,
    Foreign,
}

/// The columns in scope. A table that an outer join padded has none.
type Binding = Vec<(Alias, Name, Value)>;

/// Where an expression is evaluated: on a row, or on the first row of a group.
#[derive(Clone, Copy)]
struct At<'a> {
    row: &'a Binding,
    keys: &'a [Value],
    group: &'a [&'a Binding],
}

impl<'a> At<'a> {
    fn row(row: &'a Binding) -> Self {
        Self { row, keys: &[], group: &[] }
    }
}

struct Evaluator {
    tables: Vec<(Vec<Name>, Vec<Row>)>,
    steps: Cell<usize>,
    met_special: Cell<bool>,
}

pub fn evaluate(statement: &Statement, tables: &[Vec<Row>]) -> Result<Answer, Stop> {
    let tables = tables.iter().map(|rows| (COLUMNS.to_vec(), rows.clone())).collect();
    let mut evaluator = Evaluator { tables, steps: Cell::new(STEPS), met_special: Cell::new(false) };
    for cte in &statement.ctes {
        let rows = evaluator.query(cte, &vec![])?;
        evaluator.tables.push((cte.names(), rows));
    }
    let rows = evaluator.query(&statement.query, &vec![])?;
    Ok(Answer { rows, met_special: evaluator.met_special.get() })
}

fn lookup(row: &Binding, alias: Alias, name: Name) -> Value {
    row.iter().find(|own| (own.0, own.1) == (alias, name)).map_or(Value::Null, |own| own.2)
}

fn distinct(rows: impl IntoIterator<Item = Row>) -> Vec<Row> {
    rows.into_iter().map(|row| row.into_iter().map(Value::grouped).collect_vec()).sorted().dedup().collect()
}

fn in_order(rows: Vec<Row>) -> impl Iterator<Item = Row> {
    let order = |a: &Row, b: &Row| a.iter().zip(b).map(|(a, b)| a.rank(b)).find(|order| order.is_ne());
    rows.into_iter().sorted_by(|a, b| order(a, b).unwrap_or(a.cmp(b)))
}

fn is_unordered((a, b): (&Value, &Value)) -> bool {
    matches!((a, b), (Value::Float(x), Value::Float(y)) if x.partial_cmp(y).is_none_or(Ordering::is_eq) && a.rank(b).is_ne())
}

impl Evaluator {
    fn step(&self) -> Result<(), Stop> {
        self.steps.get().checked_sub(1).map(|left| self.steps.set(left)).ok_or(Stop::TooLarge)
    }

    fn query(&self, query: &Query, outer: &Binding) -> Result<Vec<Row>, Stop> {
        match query {
            Query::Select(select) => self.select(select, outer),
            Query::Set(left, op, right) => {
                let (left, right) = (self.query(left, outer)?, self.query(right, outer)?);
                Ok(match *op {
                    "UNION ALL" => [left, right].concat(),
                    "UNION" => distinct([left, right].concat()),
                    "INTERSECT" | "EXCEPT" => {
                        distinct(left.into_iter().filter(|row| right.contains(row) == (*op == "INTERSECT")))
                    }
                    _ => return Err(Stop::Foreign),
                })
            }
            Query::Limit { rows, offset, limit } => {
                Ok(in_order(self.query(rows, outer)?).skip(*offset).take(*limit).collect())
            }
            Query::Firsts(rows) => Ok(in_order(self.query(rows, outer)?).dedup_by(|a, b| a[0] == b[0]).collect()),
            Query::Ordered(rows, key) => {
                let Query::Select(mut select) = Query::clone(rows) else { panic!("only a SELECT is ordered") };
                select.items.push((key.clone(), 'o'));
                Ok(self.select(&select, outer)?.into_iter().update(|row| _ = row.pop()).collect())
            }
        }
    }

    fn select(&self, select: &Select, outer: &Binding) -> Result<Vec<Row>, Stop> {
        let mut bindings = vec![];
        for own in self.from(&select.from, outer)? {
            let row = [&own[..], outer].concat();
            if self.all_hold(&select.conditions, At::row(&row))? {
                bindings.push(row);
            }
        }
        let items = |at| select.items.iter().map(|(item, _)| self.value(item, at)).try_collect::<_, Row, _>();
        let mut rows = vec![];
        match &select.grouping {
            None => {
                for at in bindings.iter().map(At::row) {
                    rows.push(items(at)?);
                    if let Expr::Unnest(both) = &select.items[0].0 {
                        rows.push([&[self.value(&both[1], at)?], &items(at)?[1..]].concat());
                    }
                }
            }
            Some(grouping) => {
                let all = 0..grouping.keys.len();
                let sets: Vec<Vec<usize>> = match grouping.sets {
                    "ROLLUP" => (0..=all.end).map(|len| (0..len).collect()).collect(),
                    "CUBE" => all.clone().powerset().collect(),
                    _ => vec![all.clone().collect()],
                };
                for set in sets {
                    let mut groups = BTreeMap::from_iter(set.is_empty().then(|| (vec![Value::Null; all.end], vec![])));
                    for row in &bindings {
                        let key = |k| {
                            if set.contains(&k) { self.value(&grouping.keys[k], At::row(row)) } else { Ok(Value::Null) }
                        };
                        groups.entry(all.clone().map(key).map_ok(Value::grouped).try_collect()?).or_default().push(row);
                    }
                    for (keys, group) in &groups {
                        let at = At { row: group.first().copied().unwrap_or(outer), keys, group };
                        if self.all_hold(grouping.having.as_slice(), at)? {
                            rows.push(select.items.iter().map(|(item, _)| self.value(item, at)).try_collect()?);
                        }
                    }
                }
            }
        }
        Ok(if select.quantifier == Quantifier::Distinct { distinct(rows) } else { rows })
    }

    fn from(&self, from: &From, outer: &Binding) -> Result<Vec<Binding>, Stop> {
        let named = |alias: Alias, names: &[Name], rows: &[Row]| {
            let bind = |row: &Row| names.iter().zip(row).map(|(&name, &value)| (alias, name, value)).collect();
            Ok(rows.iter().map(bind).collect())
        };
        let (left, kind, right, on) = match from {
            From::Table(alias, table) => return named(*alias, &self.tables[*table].0, &self.tables[*table].1),
            From::Derived(alias, query) | From::Lateral(alias, query) => {
                return named(*alias, &query.names(), &self.query(query, outer)?);
            }
            From::Join(left, kind, right, on) => (self.from(left, outer)?, *kind, right, on),
        };
        let is_lateral = matches!(**right, From::Lateral(..));
        let mut others = if is_lateral { vec![] } else { self.from(right, outer)? };
        let (mut rows, mut matched) = (vec![], vec![]);
        // The shared columns of a join come first in its rows, so the first of a name is the one that is visible.
        let visible = |row: &Binding, name: Name| row.iter().find(|own| own.1 == name).map_or(Value::Null, |own| own.2);
        let joined = |a: &Binding, b: &Binding| {
            let (alias, names) = match on {
                On::Using(alias, names) | On::Natural(alias, names) => (*alias, &names[..]),
                On::Conditions(_) => (0, &[][..]),
            };
            let sides = if kind == "RIGHT" { [b, a] } else { [a, b] };
            let shared =
                |&name| (alias, name, sides.map(|side| visible(side, name)).into_iter().find(|own| !own.is_null()));
            let shared =
                names.iter().map(shared).map(|(alias, name, value)| (alias, name, value.unwrap_or(Value::Null)));
            shared.chain(a.iter().chain(b).copied()).collect_vec()
        };
        for a in &left {
            if is_lateral {
                others = self.from(right, &[&a[..], outer].concat())?;
            }
            let before = rows.len();
            for (position, b) in others.iter().enumerate() {
                self.step()?;
                let matches = match on {
                    On::Conditions(on) => self.all_hold(on, At::row(&[&a[..], b, outer].concat()))?,
                    On::Using(_, names) | On::Natural(_, names) => names.iter().all(|&name| {
                        self.note(visible(a, name)).apply("=", self.note(visible(b, name))) == Some(Value::Truth(true))
                    }),
                };
                rows.extend(matches.then(|| joined(a, b)));
                matched.extend(matches.then_some(position));
            }
            rows.extend((rows.len() == before && matches!(kind, "LEFT" | "FULL")).then(|| joined(a, &vec![])));
        }
        let unmatched = others.iter().enumerate().filter(|(position, _)| !matched.contains(position));
        rows.extend(unmatched.filter(|_| matches!(kind, "RIGHT" | "FULL")).map(|(_, b)| joined(&vec![], b)));
        Ok(rows)
    }

    fn all_hold(&self, conditions: &[Expr], at: At) -> Result<bool, Stop> {
        conditions.iter().try_fold(true, |all, condition| Ok(all && self.value(condition, at)?.truth() == Some(true)))
    }

    fn note(&self, value: Value) -> Value {
        self.met_special.set(self.met_special.get() || value.is_special());
        value
    }

    fn value(&self, expr: &Expr, at: At) -> Result<Value, Stop> {
        self.step()?;
        let value = |expr| self.value(expr, at);
        let apply = |a: Value, op, b| a.apply(op, b).ok_or(Stop::Fails);
        Ok(self.note(match expr {
            Expr::Column(alias, name) | Expr::Shared(alias, name) => lookup(at.row, *alias, *name),
            Expr::Constant(value) => Value::Integer(*value),
            Expr::Binary(a, op, b) => apply(value(a)?, *op, value(b)?)?,
            Expr::Not(a) => !value(a)?,
            Expr::Abs(a) => value(a)?.abs(),
            Expr::IsNull(a) => Value::Truth(value(a)?.is_null()),
            Expr::Between(all) => {
                let own = value(&all[0])?;
                apply(apply(value(&all[1])?, "<=", own)?, "AND", apply(own, "<=", value(&all[2])?)?)?
            }
            Expr::Coalesce(both) => match value(&both[0])? {
                Value::Null => value(&both[1])?,
                first => first,
            },
            Expr::When(both) if self.all_hold(&both[..1], at)? => value(&both[1])?,
            Expr::When(_) => Value::Null,
            Expr::Scalar(query) => match &self.query(query, at.row)?[..] {
                [] => Value::Null,
                [row] => row[0],
                _ => return Err(Stop::Fails),
            },
            Expr::Exists(query) => Value::Truth(!self.query(query, at.row)?.is_empty()),
            Expr::Quantified(a, op, query) => {
                let (own, rows) = (value(a)?, self.query(query, at.row)?);
                let (op, quantifier) = match *op {
                    "IN" => ("=", "ANY"),
                    "NOT IN" => ("<>", "ALL"),
                    other => other.split_once(' ').unwrap(),
                };
                let truths: Vec<_> = rows.iter().map(|row| apply(own, op, row[0])).try_collect()?;
                if quantifier == "ANY" { any(truths) } else { !any(truths.into_iter().map(|truth| !truth)) }
            }
            Expr::RowIn(values, query) => {
                let (a, b) = (value(&values[0])?, value(&values[1])?);
                let is_same = |row: &Row| apply(apply(a, "=", row[0])?, "AND", apply(b, "=", row[1])?);
                any(self.query(query, at.row)?.iter().map(is_same).collect::<Result<Vec<_>, _>>()?)
            }
            Expr::Among(all) => match value(&all[0])? {
                Value::Null => Value::Null,
                own => Value::Truth(own == value(&all[1])? || own == value(&all[2])?),
            },
            Expr::Unnest(both) => value(&both[0])?,
            Expr::Aggregate(call, filter) => {
                let mut rows = vec![];
                for &row in at.group {
                    let passes =
                        filter.as_ref().map_or(Ok(Value::Truth(true)), |filter| self.value(filter, At::row(row)))?;
                    rows.extend((passes.truth() == Some(true)).then_some(row));
                }
                self.aggregate(call, &rows)?
            }
            Expr::Key(_, position) => at.keys[*position],
            Expr::Foreign(..) => return Err(Stop::Foreign),
        }))
    }

    fn aggregate(&self, call: &Aggregate, rows: &[&Binding]) -> Result<Value, Stop> {
        let tuples = |exprs: &[Expr], rows: &[&Binding], quantifier| -> Result<Vec<Row>, Stop> {
            let tuple = |row: &&Binding| exprs.iter().map(|expr| self.value(expr, At::row(row))).try_collect();
            let all: Vec<Row> = rows.iter().map(tuple).try_collect()?;
            Ok(if quantifier == Quantifier::Distinct { distinct(all) } else { all })
        };
        let count = |count: usize| Ok(Value::Integer(count as i64));
        let (name, quantifier, expr) = match call {
            Aggregate::Rows => return count(rows.len()),
            Aggregate::Tuple(exprs) => return count(tuples(exprs, rows, Quantifier::Distinct)?.len()),
            Aggregate::Columns(exprs) => {
                let tuples = tuples(exprs, rows, Quantifier::Distinct)?;
                return count(tuples.iter().filter(|tuple| !tuple.contains(&Value::Null)).count());
            }
            Aggregate::Table(quantifier, alias, names) => {
                let present = rows.iter().copied().filter(|row| row.iter().any(|own| own.0 == *alias)).collect_vec();
                let columns = names.iter().map(|&name| Expr::Column(*alias, name)).collect_vec();
                return count(tuples(&columns, &present, *quantifier)?.len());
            }
            Aggregate::Call(name, quantifier, expr) => (*name, *quantifier, expr),
        };
        let mut values = tuples(std::slice::from_ref(expr), rows, quantifier)?.concat();
        values.retain(|value| !value.is_null());
        let sum = || values.iter().fold(Value::Integer(0), |sum, &value| sum.apply("+", value).unwrap());
        Ok(match name {
            "COUNT" => return count(values.len()),
            "SUM" | "AVG" if matches!(values[..], [Value::Key(_), ..]) => return Err(Stop::Foreign),
            "MIN" | "MAX" | "SUM" | "AVG" if values.is_empty() => Value::Null,
            "MIN" | "MAX" if values.iter().tuple_combinations().any(is_unordered) => return Err(Stop::Undetermined),
            "MIN" => values.into_iter().min_by(Value::rank).unwrap(),
            "MAX" => values.into_iter().max_by(Value::rank).unwrap(),
            "SUM" => sum(),
            "AVG" => Value::Float(sum().float() / values.len() as f64),
            "BIT_OR" => {
                let integers = values.iter().map(|value| value.float() as i64);
                integers.reduce(|a, b| a | b).map_or(Value::Null, Value::Integer)
            }
            _ => return Err(Stop::Foreign),
        })
    }
}
