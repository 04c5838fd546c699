//! SQL by its definition: nested loops and three-valued logic.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::syntax::{Aggregate, Condition, Expr, From, Row, Rows, Select, Value};

/// The row of each alias. An alias that an outer join padded has none.
type Binding = BTreeMap<usize, Row>;

struct Evaluator<'a>(&'a [Vec<Row>]);

/// The rows of the result as text, sorted.
pub fn evaluate(select: &Select, tables: &[Vec<Row>]) -> Vec<String> {
    let evaluator = Evaluator(tables);
    let (bindings, keys) = (evaluator.rows(&select.rows, &Binding::new()), 0..select.keys.len());
    let sets: Vec<Vec<usize>> = match select.sets {
        "ROLLUP" => (0..=keys.end).map(|len| (0..len).collect()).collect(),
        "CUBE" => keys.clone().powerset().collect(),
        _ => vec![keys.clone().collect()],
    };
    let mut lines = vec![];
    for set in sets {
        let key = |row: &&Binding| {
            keys.clone().map(|k| evaluator.value(&select.keys[k], row).filter(|_| set.contains(&k))).collect_vec()
        };
        let mut groups = bindings.iter().into_group_map_by(key);
        if set.is_empty() {
            groups.entry(vec![None; keys.end]).or_default();
        }
        for (key, rows) in groups {
            let results = select.aggregates.iter().map(|(aggregate, filter)| {
                let passes = |row: &&Binding| filter.iter().all(|filter| evaluator.holds(filter, row) == Some(true));
                evaluator.aggregate(aggregate, &rows.iter().copied().filter(passes).collect_vec())
            });
            lines.push(key.into_iter().map(show).chain(results).join(" "));
        }
    }
    lines.into_iter().sorted().collect()
}

fn show(value: Value) -> String {
    value.map_or("NULL".into(), |value| value.to_string())
}

fn all(truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    any(truths.map(|truth| truth.map(|truth| !truth))).map(|truth| !truth)
}

fn any(truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let truths = truths.collect_vec();
    if truths.contains(&Some(true)) { Some(true) } else { (!truths.contains(&None)).then_some(false) }
}

fn compare(a: Value, op: &str, b: Value) -> Option<bool> {
    Some(match op {
        "IS NOT DISTINCT FROM" => a == b,
        "IS DISTINCT FROM" => a != b,
        "=" => a? == b?,
        "<>" => a? != b?,
        "<" => a? < b?,
        "<=" => a? <= b?,
        _ => a? > b?,
    })
}

impl Evaluator<'_> {
    fn value(&self, expr: &Expr, row: &Binding) -> Value {
        match expr {
            Expr::Column(alias, column) => row.get(alias)?[*column],
            Expr::Constant(value) => Some(*value),
            Expr::Sum(a, b) => Some(self.value(a, row)? + self.value(b, row)?),
            Expr::Quotient(a, b) => Some(self.value(a, row)? / (self.value(b, row)? + 1)),
            Expr::Coalesce(a, b) => self.value(a, row).or(Some(*b)),
            Expr::When(condition, value) => self.value(value, row).filter(|_| self.holds(condition, row) == Some(true)),
        }
    }

    fn holds(&self, condition: &Condition, row: &Binding) -> Option<bool> {
        let value = |expr| self.value(expr, row);
        match condition {
            Condition::Compare(a, op, b) => compare(value(a), op, value(b)),
            Condition::IsNull(a, positive) => Some(value(a).is_none() == *positive),
            Condition::Between(a, low, high) => {
                all([(low, a), (a, high)].into_iter().map(|(x, y)| compare(value(x), "<=", value(y))))
            }
            Condition::All(conditions) => all(conditions.iter().map(|condition| self.holds(condition, row))),
            Condition::Any(conditions) => any(conditions.iter().map(|condition| self.holds(condition, row))),
            Condition::Not(condition) => self.holds(condition, row).map(|truth| !truth),
            Condition::Unknown(condition) => Some(self.holds(condition, row).is_none()),
            Condition::Exists(rows, positive) => Some(self.rows(rows, row).is_empty() != *positive),
            Condition::In(a, positive, b, rows) => {
                any(self.rows(rows, row).iter().map(|inner| compare(value(a), "=", self.value(b, inner))))
                    .map(|found| found == *positive)
            }
        }
    }

    fn rows(&self, Rows(from, conditions): &Rows, outer: &Binding) -> Vec<Binding> {
        let rows = self.from(from).into_iter().map(|row| merge(&row, outer));
        rows.filter(|row| conditions.iter().all(|condition| self.holds(condition, row) == Some(true))).collect()
    }

    fn from(&self, from: &From) -> Vec<Binding> {
        let named = |alias: usize, rows: Vec<Row>| rows.into_iter().map(|row| Binding::from([(alias, row)])).collect();
        match from {
            From::Table(alias, table) => named(*alias, self.0[*table].clone()),
            From::Cross(left, right) => {
                self.from(left).iter().cartesian_product(&self.from(right)).map(|(a, b)| merge(a, b)).collect()
            }
            From::Join(left, kind, right, on) => {
                let (left, right) = (self.from(left), self.from(right));
                let matches = |a, b| self.holds(on, &merge(a, b)) == Some(true);
                let mut rows = left
                    .iter()
                    .cartesian_product(&right)
                    .filter(|(a, b)| matches(a, b))
                    .map(|(a, b)| merge(a, b))
                    .collect_vec();
                if matches!(*kind, "LEFT" | "FULL") {
                    rows.extend(left.iter().filter(|a| !right.iter().any(|b| matches(a, b))).cloned());
                }
                if matches!(*kind, "RIGHT" | "FULL") {
                    rows.extend(right.iter().filter(|b| !left.iter().any(|a| matches(a, b))).cloned());
                }
                rows
            }
            From::Subquery(alias, branches, distinct) => {
                let rows = branches.iter().flat_map(|(columns, rows)| {
                    self.rows(rows, &Binding::new())
                        .into_iter()
                        .map(|row| columns.each_ref().map(|column| self.value(column, &row)))
                });
                named(*alias, if *distinct { rows.unique().collect() } else { rows.collect() })
            }
        }
    }

    fn aggregate(&self, aggregate: &Aggregate, rows: &[&Binding]) -> String {
        let tuples = |exprs: &[Expr]| {
            rows.iter().map(|row| exprs.iter().map(|expr| self.value(expr, row)).collect_vec()).unique().collect_vec()
        };
        let (name, values) = match aggregate {
            Aggregate::Rows => return rows.len().to_string(),
            Aggregate::Tuple(exprs) => return tuples(exprs).len().to_string(),
            Aggregate::Columns(exprs) => {
                return tuples(exprs).iter().filter(|tuple| !tuple.contains(&None)).count().to_string();
            }
            Aggregate::Call(name, distinct, expr) => {
                let values = rows.iter().filter_map(|row| self.value(expr, row));
                (*name, if *distinct { values.unique().collect_vec() } else { values.collect_vec() })
            }
        };
        let fold = |op: fn(i64, i64) -> i64| values.iter().copied().reduce(op);
        match name {
            "COUNT" => values.len().to_string(),
            "SUM" => show(fold(|a, b| a + b)),
            "MIN" => show(fold(i64::min)),
            "MAX" => show(fold(i64::max)),
            "BIT_OR" => show(fold(|a, b| a | b)),
            _ => fold(|a, b| a + b).map_or("NULL".into(), |sum| format!("{:?}", sum as f64 / values.len() as f64)),
        }
    }
}

fn merge(a: &Binding, b: &Binding) -> Binding {
    a.iter().chain(b).map(|(alias, row)| (*alias, *row)).collect()
}
