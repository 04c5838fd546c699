//! Random queries.

use fastrand::Rng;
use itertools::Itertools;

use super::syntax::{Aggregate, COLUMNS, Condition, Expr, From, Rows, Select, TABLES};

pub struct Generator {
    random: Rng,
    aliases: usize,
}

/// The aliases in scope.
type Scope = Vec<usize>;

impl Generator {
    pub fn new(random: Rng) -> Self {
        Self { random, aliases: 0 }
    }

    /// Inner and semi joins on equalities, with many self-joins and cycles, under one ungrouped count.
    pub fn conjunctive(&mut self) -> Select {
        let tables = self.random.usize(1..=TABLES.len());
        let (mut from, mut scope) = self.table(tables);
        let mut conditions = vec![];
        for _ in 0..self.random.usize(1..6) {
            let (right, own) = self.table(tables);
            let on = (0..if self.one_in(4) { 2 } else { 1 }).map(|_| self.equality(&scope, &own)).collect_vec();
            if self.one_in(6) {
                conditions.push(Condition::Exists(Box::new(Rows(right, on)), true));
                continue;
            }
            from = match self.one_in(12) {
                true => From::Cross(from.into(), right.into()),
                false => From::Join(from.into(), "INNER", right.into(), Condition::All(on)),
            };
            scope.extend(own);
        }
        if self.one_in(3) {
            conditions.push(Condition::Compare(
                self.column(&scope),
                ["<", "=", "<>"][self.random.usize(..3)],
                Expr::Constant(1),
            ));
        }
        let (rows, columns) =
            (Rows(from, conditions), (0..self.random.usize(2..5)).map(|_| self.column(&scope)).collect());
        let (aggregate, rows) = match self.random.usize(..6) {
            0 => (Aggregate::Rows, rows),
            1 => (Aggregate::Call("COUNT", true, self.column(&scope)), rows),
            2 => (Aggregate::Columns(columns), rows),
            3 => {
                let columns = std::array::from_fn(|_| self.column(&scope));
                (Aggregate::Rows, Rows(From::Subquery(self.alias(), vec![(columns, rows)], true), vec![]))
            }
            _ => (Aggregate::Tuple(columns), rows),
        };
        Select { keys: vec![], sets: "", aggregates: vec![(aggregate, None)], rows }
    }

    /// Groups, outer joins, subqueries, unions, predicates and several aggregates, in any combination.
    pub fn everyday(&mut self) -> Select {
        let (rows, scope) = if self.one_in(6) {
            let branches = self.random.usize(2..4);
            let (from, scope) = self.subquery(branches);
            (Rows(from, vec![]), scope)
        } else {
            let tables = self.random.usize(2..5);
            self.rows(tables)
        };
        let keys = (0..self.random.usize(..3)).map(|_| self.expr(&scope)).unique_by(Expr::to_string).collect_vec();
        let sets = if keys.is_empty() || !self.one_in(5) { "" } else { ["ROLLUP", "CUBE"][self.random.usize(..2)] };
        let aggregates = (0..self.random.usize(usize::from(keys.is_empty() || !sets.is_empty())..4))
            .map(|_| (self.aggregate(&scope), self.one_in(5).then(|| self.condition(&scope, &scope))));
        Select { aggregates: aggregates.collect(), keys, sets, rows }
    }

    fn one_in(&mut self, n: usize) -> bool {
        self.random.usize(..n) == 0
    }

    fn alias(&mut self) -> usize {
        self.aliases += 1;
        self.aliases
    }

    fn table(&mut self, tables: usize) -> (From, Scope) {
        let alias = self.alias();
        (From::Table(alias, self.random.usize(..tables)), vec![alias])
    }

    fn column(&mut self, scope: &Scope) -> Expr {
        Expr::Column(scope[self.random.usize(..scope.len())], self.random.usize(..COLUMNS.len()))
    }

    fn expr(&mut self, scope: &Scope) -> Expr {
        let column = Box::new(self.column(scope));
        match self.random.usize(..16) {
            0 => Expr::Sum(column, self.column(scope).into()),
            1 => Expr::Quotient(column, self.column(scope).into()),
            2 => Expr::Coalesce(column, self.random.i64(0..3)),
            3 => Expr::When(self.condition(scope, scope).into(), column),
            4 => Expr::Sum(column, Expr::Constant(1).into()),
            _ => *column,
        }
    }

    fn equality(&mut self, left: &Scope, right: &Scope) -> Condition {
        Condition::Compare(
            self.column(left),
            if self.one_in(6) { "IS NOT DISTINCT FROM" } else { "=" },
            self.column(right),
        )
    }

    fn condition(&mut self, left: &Scope, right: &Scope) -> Condition {
        let op = ["=", "<>", "<", "<=", ">", "IS DISTINCT FROM"][self.random.usize(..6)];
        let side = if self.random.bool() { left } else { right };
        match self.random.usize(..9) {
            0 => Condition::Any(vec![self.condition(left, right), self.condition(left, right)]),
            1 => Condition::IsNull(self.column(side), self.random.bool()),
            2 => Condition::Between(self.column(left), self.column(right), self.column(side)),
            3 | 4 => Condition::Compare(self.column(side), op, Expr::Constant(1)),
            5 => Condition::Compare(
                Expr::Sum(self.column(left).into(), self.column(right).into()),
                op,
                Expr::Constant(2),
            ),
            _ => Condition::Compare(self.expr(left), op, self.expr(right)),
        }
    }

    fn from(&mut self, tables: usize) -> (From, Scope) {
        if tables == 1 {
            return if self.aliases < 4 && self.one_in(7) { self.subquery(1) } else { self.table(TABLES.len()) };
        }
        let on_right = if self.one_in(4) { self.random.usize(1..tables) } else { 1 };
        let ((left, theirs), (right, own)) = (self.from(tables - on_right), self.from(on_right));
        let mut on = vec![if self.one_in(10) { self.condition(&theirs, &own) } else { self.equality(&theirs, &own) }];
        on.extend(self.one_in(8).then(|| self.equality(&theirs, &own)));
        on.extend(self.one_in(4).then(|| self.condition(&theirs, &own)));
        let kind =
            if self.one_in(20) { "FULL" } else { ["INNER", "INNER", "LEFT", "LEFT", "RIGHT"][self.random.usize(..5)] };
        (From::Join(left.into(), kind, right.into(), Condition::All(on)), [theirs, own].concat())
    }

    fn subquery(&mut self, branches: usize) -> (From, Scope) {
        let alias = self.alias();
        let branch = |_| {
            let tables = self.random.usize(1..3);
            let (rows, scope) = self.rows(tables);
            (std::array::from_fn(|_| if branches == 1 { self.expr(&scope) } else { self.column(&scope) }), rows)
        };
        let branches = (0..branches).map(branch).collect();
        (From::Subquery(alias, branches, !self.one_in(3)), vec![alias])
    }

    fn rows(&mut self, tables: usize) -> (Rows, Scope) {
        let (from, scope) = self.from(tables);
        let mut conditions = Vec::from_iter(self.one_in(4).then(|| self.condition(&scope, &scope)));
        conditions.extend(self.one_in(3).then(|| self.test_of_subquery(&scope)));
        (Rows(from, conditions), scope)
    }

    /// EXISTS or IN, alone or inside another condition.
    fn test_of_subquery(&mut self, scope: &Scope) -> Condition {
        let tables = if self.one_in(4) { 2 } else { 1 };
        let (inner, own) = self.from(tables);
        let mut correlation = vec![self.equality(scope, &own)];
        correlation.extend(self.one_in(4).then(|| Condition::Compare(self.column(scope), "<>", self.column(&own))));
        correlation.extend(self.one_in(6).then(|| self.equality(scope, &own)));
        let test = if self.random.bool() {
            Condition::Exists(Rows(inner, correlation).into(), self.random.bool())
        } else {
            correlation.retain(|_| self.random.bool());
            let value = if self.one_in(10) { Expr::Constant(1) } else { self.column(scope) };
            Condition::In(value, self.one_in(3), self.column(&own), Rows(inner, correlation).into())
        };
        match self.random.usize(..10) {
            0 | 1 => Condition::Any(vec![test, self.condition(scope, scope)]),
            2 => Condition::Not(Condition::All(vec![test, self.condition(scope, scope)]).into()),
            3 if matches!(test, Condition::In(..)) => Condition::Unknown(test.into()),
            _ => test,
        }
    }

    fn aggregate(&mut self, scope: &Scope) -> Aggregate {
        match self.random.usize(..12) {
            0 => Aggregate::Rows,
            1 => Aggregate::Columns(vec![self.expr(scope), self.expr(scope)]),
            2 => Aggregate::Tuple(vec![self.column(scope), self.expr(scope), self.expr(scope)]),
            3 | 4 => Aggregate::Call("COUNT", true, self.expr(scope)),
            5 => Aggregate::Call("SUM", true, self.expr(scope)),
            _ => Aggregate::Call(
                ["COUNT", "SUM", "SUM", "AVG", "MIN", "MAX", "BIT_OR"][self.random.usize(..7)],
                false,
                self.expr(scope),
            ),
        }
    }
}
