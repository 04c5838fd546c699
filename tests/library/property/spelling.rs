//! Statements as text.

use itertools::Itertools;

use super::syntax::{Aggregate, Expr, From, On, Quantifier, Query, Select, Statement, TABLES};

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    DataFusion,
    DuckDb,
}

impl Dialect {
    pub fn statement(self, Statement { ctes, query }: &Statement) -> String {
        let ctes = ctes.iter().enumerate().map(|(n, cte)| format!("w{n} AS ({})", self.query(cte))).join(", ");
        format!("{}{}", clause("WITH ", ctes, " "), self.query(query))
    }

    fn query(self, query: &Query) -> String {
        match query {
            Query::Select(select) => self.select(select),
            Query::Set(left, op, right) => format!("{} {op} {}", self.query(left), self.query(right)),
            Query::Limit { rows, offset, limit } => {
                let order = (1..=rows.names().len()).map(|column| format!("{column} NULLS FIRST")).join(", ");
                format!("{} ORDER BY {order} LIMIT {limit} OFFSET {offset}", self.query(rows))
            }
            Query::Firsts(rows) => {
                let order = rows.names().iter().map(|name| format!("{name} NULLS FIRST")).join(", ");
                let firsts =
                    format!("DISTINCT ON ({}) * FROM ({}) z ORDER BY {order}", rows.names()[0], self.query(rows));
                format!("SELECT * FROM (SELECT {firsts}) y")
            }
            Query::Ordered(rows, key) => format!("{} ORDER BY {}", self.query(rows), self.expr(key)),
        }
    }

    fn select(self, Select { quantifier, items, from, conditions, grouping }: &Select) -> String {
        let items = items.iter().map(|(item, name)| format!("{} AS {name}", self.expr(item))).join(", ");
        let (from, conditions) = (self.from(from), clause(" WHERE ", self.list(conditions, " AND "), ""));
        let mut sql = format!("SELECT {}{items} FROM {from}{conditions}", distinct(*quantifier));
        if let Some(grouping) = grouping {
            let keys = self.list(&grouping.keys, ", ");
            sql += &match grouping.sets {
                "" => clause(" GROUP BY ", keys, ""),
                sets => format!(" GROUP BY {sets} ({keys})"),
            };
            sql += &clause(" HAVING ", self.list(grouping.having.as_slice(), ""), "");
        }
        sql
    }

    fn from(self, from: &From) -> String {
        match from {
            From::Table(alias, table) => match TABLES.get(*table) {
                Some(name) => format!("{name} x{alias}"),
                None => format!("w{} x{alias}", table - TABLES.len()),
            },
            From::Derived(alias, query) => format!("({}) x{alias}", self.query(query)),
            From::Lateral(alias, query) => format!("LATERAL ({}) x{alias}", self.query(query)),
            From::Join(left, kind, right, on) => {
                let (left, is_nested) = (self.from(left), matches!(**right, From::Join(..)));
                let right = if is_nested { format!("({})", self.from(right)) } else { self.from(right) };
                match (*kind, on) {
                    (",", _) => format!("{left}, {right}"),
                    ("CROSS", _) => format!("{left} CROSS JOIN {right}"),
                    (_, On::Conditions(on)) if on.is_empty() => format!("{left} {kind} JOIN {right} ON true"),
                    (_, On::Conditions(on)) => format!("{left} {kind} JOIN {right} ON {}", self.list(on, " AND ")),
                    (_, On::Using(_, names)) => {
                        format!("{left} {kind} JOIN {right} USING ({})", names.iter().join(", "))
                    }
                    (_, On::Natural(..)) => format!("{left} NATURAL {kind} JOIN {right}"),
                }
            }
        }
    }

    fn list(self, exprs: &[Expr], separator: &str) -> String {
        exprs.iter().map(|expr| self.expr(expr)).join(separator)
    }

    fn expr(self, expr: &Expr) -> String {
        let text = |expr: &Expr| self.expr(expr);
        match expr {
            Expr::Column(alias, name) => format!("x{alias}.{name}"),
            Expr::Shared(_, name) => name.to_string(),
            Expr::Constant(value) => value.to_string(),
            Expr::Binary(a, "/", b) if self == Self::DuckDb => format!("({} // {})", text(a), text(b)),
            Expr::Binary(a, op, b) => format!("({} {op} {})", text(a), text(b)),
            Expr::Not(a) => format!("(NOT {})", text(a)),
            Expr::Abs(a) => format!("abs({})", text(a)),
            Expr::IsNull(a) => format!("({} IS NULL)", text(a)),
            Expr::Between(all) => format!("({} BETWEEN {})", text(&all[0]), self.list(&all[1..], " AND ")),
            Expr::Coalesce(both) => format!("COALESCE({})", self.list(&both[..], ", ")),
            Expr::When(both) => format!("CASE WHEN {} END", self.list(&both[..], " THEN ")),
            Expr::Scalar(query) => format!("({})", self.query(query)),
            Expr::Exists(query) => format!("(EXISTS ({}))", self.query(query)),
            Expr::Quantified(a, op, query) => format!("({} {op} ({}))", text(a), self.query(query)),
            Expr::RowIn(values, query) if self == Self::DuckDb => {
                let same = format!("(z.z0 = {} AND z.z1 = {})", text(&values[0]), text(&values[1]));
                format!("(true IN (SELECT {same} FROM ({}) z(z0, z1)))", self.query(query))
            }
            Expr::RowIn(values, query) => format!("(({}) IN ({}))", self.list(&values[..], ", "), self.query(query)),
            Expr::Among(all) if self == Self::DuckDb => {
                format!("list_contains([{}], {})", self.list(&all[1..], ", "), text(&all[0]))
            }
            // DataFusion makes an IN list of an array that is written out.
            Expr::Among(all) => {
                format!("({} = ANY(array_append([{}], {})))", text(&all[0]), text(&all[1]), text(&all[2]))
            }
            Expr::Unnest(both) => format!("unnest([{}])", self.list(&both[..], ", ")),
            Expr::Aggregate(call, filter) => self.aggregate(call, filter.iter().map(|filter| text(filter)).collect()),
            Expr::Key(key, _) => text(key),
            Expr::Foreign(form, args) => form.split('$').map(str::to_owned).interleave(args.iter().map(text)).collect(),
        }
    }

    fn aggregate(self, call: &Aggregate, mut filters: Vec<String>) -> String {
        let call = match (call, self) {
            (Aggregate::Rows, _) => "COUNT(*)".into(),
            (Aggregate::Call(name, quantifier, value), _) => {
                format!("{name}({}{})", distinct(*quantifier), self.expr(value))
            }
            (Aggregate::Tuple(values), Self::DataFusion) if !matches!(values[0], Expr::Column(..)) => {
                format!("COUNT(DISTINCT struct({}))", self.list(values, ", "))
            }
            (Aggregate::Tuple(values), _) => format!("COUNT(DISTINCT ({}))", self.list(values, ", ")),
            (Aggregate::Columns(values), Self::DataFusion) => format!("COUNT(DISTINCT {})", self.list(values, ", ")),
            (Aggregate::Columns(values), Self::DuckDb) => {
                filters.extend(values.iter().map(|value| format!("{} IS NOT NULL", self.expr(value))));
                return self.aggregate(&Aggregate::Tuple(values.clone()), filters);
            }
            (Aggregate::Table(quantifier, alias, _), _) => format!("COUNT({}x{alias}.*)", distinct(*quantifier)),
        };
        call + &clause(" FILTER (WHERE ", filters.join(" AND "), ")")
    }
}

fn distinct(quantifier: Quantifier) -> &'static str {
    if quantifier == Quantifier::Distinct { "DISTINCT " } else { "" }
}

fn clause(before: &str, text: String, after: &str) -> String {
    if text.is_empty() { text } else { format!("{before}{text}{after}") }
}
