//! Random expressions, conditions and aggregates.

use itertools::Itertools;

use super::{Generator, Scope, Shape};
use crate::property::choices::Draw;
use crate::property::syntax::{Aggregate, Expr, From, Quantifier, Query, Select, Type, binary};

const COMPARISONS: [&str; 7] = ["=", "<", "<>", "<=", ">", ">=", "IS DISTINCT FROM"];
const QUANTIFIED: [&str; 9] = ["IN", "IN", "IN", "NOT IN", "NOT IN", "NOT IN", "< ANY", ">= ALL", "= ALL"];
const FOREIGN_FUNCTIONS: [&str; 5] = [
    "abs($)",
    "($ % 2)",
    "CAST(CAST($ AS SMALLINT) AS BIGINT)",
    "(6 / $)",
    "CAST(length(CAST($ AS VARCHAR)) AS BIGINT)",
];
const FOREIGN_AGGREGATES: [&str; 5] = ["median", "bit_and", "bit_xor", "SUM", "AVG"];

pub(super) type Atoms = [(Expr, Type)];

fn name_of(kind: Type) -> char {
    match kind {
        Type::Integer => 'a',
        Type::Key => 'k',
        Type::Float => 'f',
    }
}

impl Generator<'_> {
    fn kind(&mut self) -> Type {
        [Type::Integer, Type::Key, Type::Float][self.weighted(&[8, if self.is_foreign { 5 } else { 2 }, 1])]
    }

    /// A type that both have.
    pub(super) fn common_kind(&mut self, left: &Atoms, right: &Atoms) -> Type {
        let kind = self.kind();
        if [left, right].iter().all(|atoms| atoms.iter().any(|own| own.1 == kind)) { kind } else { Type::Integer }
    }

    pub(super) fn one_of(&mut self, atoms: &Atoms, kind: Type) -> Expr {
        let atoms = atoms.iter().filter(|own| own.1 == kind).map(|own| own.0.clone()).collect_vec();
        // A subquery without rows is a NULL of any type.
        let null = || {
            let (items, never) =
                (vec![(Expr::Column(99, name_of(kind)), 'a')], binary(Expr::Constant(0), "=", Expr::Constant(1)));
            let select = Select {
                quantifier: Quantifier::All,
                items,
                from: From::Table(99, 0),
                conditions: vec![never],
                grouping: None,
            };
            Expr::Scalar(Query::Select(select.into()).into())
        };
        atoms.get(self.below(atoms.len().max(1))).cloned().unwrap_or_else(null)
    }

    pub(super) fn atom(&mut self, scope: &Scope, kind: Type) -> Expr {
        let is_outer = self.one_in(10) && scope.outer.iter().any(|own| own.1 == kind);
        self.one_of(if is_outer { &scope.outer } else { &scope.own }, kind)
    }

    /// An item of a `SELECT` without groups.
    pub(super) fn item(&mut self, scope: &Scope, kind: Type) -> Expr {
        self.part(|own| match own.one_in(8) && own.is_foreign && kind == Type::Integer {
            true => Expr::Foreign("SUM($) OVER (PARTITION BY $)", vec![own.atom(scope, kind), own.atom(scope, kind)]),
            false => own.expr(scope, kind),
        })
    }

    pub(super) fn expr(&mut self, scope: &Scope, kind: Type) -> Expr {
        self.part(|own| {
            let first = own.atom(scope, kind);
            if own.one_in(own.rarely(30)) && !own.is_foreign {
                let scalar = own.scalar(scope, kind);
                return if own.one_in(3) { Expr::Coalesce([scalar, first].into()) } else { scalar };
            }
            let (form, second) = (own.weighted(&[22, 2, 2, 2, 2, 1, 1]), own.atom(scope, kind));
            match (form, kind) {
                (1, _) => Expr::When([own.condition(scope), first].into()),
                (2, Type::Integer) => Expr::Coalesce([first, Expr::Constant(own.pick(&[0, 1, 2]))].into()),
                (2, _) => Expr::Coalesce([first, second].into()),
                (3, Type::Integer) => binary(first, "+", own.pick(&[Expr::Constant(1), second])),
                // It never fails here, but might for all that the planner knows.
                (4, Type::Integer) => binary(first, "/", binary(second, "+", Expr::Constant(1))),
                (5 | 6, Type::Integer) if own.is_foreign => Expr::Foreign(own.pick(&FOREIGN_FUNCTIONS), vec![first]),
                (5, Type::Integer) => own.pick(&[Expr::Constant(1), binary(first, "/", second)]),
                (6, Type::Integer) if own.one_in(own.rarely(2)) => {
                    Expr::When([own.test_of_subquery(scope), first].into())
                }
                (3.., Type::Float) => binary(first, own.pick(&["/", "*", "+", "/"]), second),
                _ => first,
            }
        })
    }

    /// `expr`, or now and then a function of it.
    pub(super) fn through(&self, function: Option<&'static str>, expr: Expr, kind: Type) -> Expr {
        function
            .filter(|_| self.is_foreign && kind == Type::Key)
            .map_or(expr.clone(), |form| Expr::Foreign(form, vec![expr]))
    }

    pub(super) fn key_function(&mut self) -> Option<&'static str> {
        self.maybe(2, |own| own.pick(own.forms.functions))
    }

    pub(super) fn equality(&mut self, left: &Atoms, right: &Atoms) -> Expr {
        self.part(|own| {
            let (kind, function) = (own.common_kind(left, right), own.key_function());
            let op = if own.one_in(7) && !own.is_foreign { "IS NOT DISTINCT FROM" } else { "=" };
            let [left, right] = [left, right].map(|atoms| own.one_of(atoms, kind));
            binary(own.through(function, left, kind), op, own.through(function, right, kind))
        })
    }

    /// Several ways for two rows to match.
    pub(super) fn alternatives(&mut self, left: &Atoms, right: &Atoms) -> Expr {
        let (left, right) = if self.one_in(2) { (right, left) } else { (left, right) };
        if self.one_in(4) {
            return Expr::Among([left, right, right].map(|atoms| self.one_of(atoms, Type::Integer)).into());
        }
        let of = |atoms: &Atoms| Scope { own: atoms.to_vec(), ..Scope::default() };
        let alternative = |own: &mut Self| match own.weighted(&[5, 2, 2, 1, 1]) {
            0 => own.equality(left, right),
            1 => Expr::IsNull(own.one_of(left, Type::Integer).into()),
            2 => binary(own.equality(left, right), "AND", own.condition(&of(left))),
            3 => binary(own.equality(left, right), "AND", own.equality(left, right)),
            _ => own.comparison(left, right),
        };
        let first = binary(self.equality(left, right), "OR", self.part(alternative));
        self.some(2, 5, alternative).into_iter().fold(first, |all, next| binary(all, "OR", next))
    }

    pub(super) fn comparison(&mut self, left: &Atoms, right: &Atoms) -> Expr {
        self.part(|own| {
            let (kind, op) = (own.common_kind(left, right), own.pick(&COMPARISONS));
            let [left, right] =
                [left, right].map(|atoms| own.expr(&Scope { own: atoms.to_vec(), ..Scope::default() }, kind));
            binary(left, op, right)
        })
    }

    pub(super) fn condition(&mut self, scope: &Scope) -> Expr {
        self.part(|own| {
            let (kind, op) = (own.common_kind(&scope.own, &scope.own), own.pick(&COMPARISONS));
            let number = if kind == Type::Key { Type::Integer } else { kind };
            match own.weighted(&[5, 3, 4, 2, 1, 1, 2]) {
                0 => binary(own.expr(scope, number), op, Expr::Constant(own.pick(&[1, 0, 2]))),
                1 => {
                    let (function, value) = (own.key_function(), own.expr(scope, kind));
                    let is_null = Expr::IsNull(own.through(function, value, kind).into());
                    if own.one_in(2) { Expr::Not(is_null.into()) } else { is_null }
                }
                2 => binary(own.expr(scope, kind), op, own.expr(scope, kind)),
                3 => binary(own.condition(scope), "OR", own.condition(scope)),
                4 => Expr::Not(binary(own.condition(scope), "AND", own.condition(scope)).into()),
                5 => Expr::Between([(); 3].map(|()| own.atom(scope, kind)).into()),
                _ => {
                    let op_of_sum = if number == Type::Float { "/" } else { "+" };
                    binary(binary(own.atom(scope, number), op_of_sum, own.atom(scope, number)), op, Expr::Constant(2))
                }
            }
        })
    }

    fn outer_for_subquery(&mut self, scope: &Scope, uncorrelated: usize) -> Vec<(Expr, Type)> {
        if self.mostly(uncorrelated) { scope.for_subquery() } else { vec![] }
    }

    pub(super) fn scalar(&mut self, scope: &Scope, kind: Type) -> Expr {
        let (outer, names) = (self.outer_for_subquery(scope, 4), [name_of(kind)]);
        let query = self.nested(|own| match own.weighted(&[6, 2, 2, 1]) {
            0 => own.select(&names, &outer, Shape::Total).0,
            1 => Query::Limit {
                rows: own.select(&names, &outer, Shape::Rows).0.into(),
                offset: own.weighted(&[4, 1]),
                limit: 1,
            },
            2 => grouped_by_correlation(own.select(&names, &outer, Shape::Total).0),
            _ => own.query(&names, &outer, &[1, 1, 1]),
        });
        Expr::Scalar(query.into())
    }

    /// EXISTS, IN or a comparison with a subquery, alone or inside another condition.
    pub(super) fn test_of_subquery(&mut self, scope: &Scope) -> Expr {
        let (kind, form) = (self.common_kind(&scope.own, &scope.own), self.weighted(&[3, 2, 5, 3, 1]));
        if self.is_foreign {
            return self.condition(scope);
        }
        let test = self.part(|own| {
            let outer = own.outer_for_subquery(scope, if form < 2 { 8 } else { 2 });
            let rows = |own: &mut Self| Box::new(own.nested(|own| own.query(&[name_of(kind)], &outer, &[6, 2, 2])));
            match form {
                0 => Expr::Exists(rows(own)),
                1 => Expr::Not(Expr::Exists(rows(own)).into()),
                2 => Expr::Quantified(own.expr(scope, kind).into(), own.pick(&QUANTIFIED), rows(own)),
                4 => {
                    let values = [(); 2].map(|()| own.one_of(&scope.own, Type::Integer));
                    let is_aggregate = |value: &Expr| !matches!(value, Expr::Column(..));
                    let rows = own.nested(|own| own.query(&['a', 'b'], &outer, &[6, 2, 1]));
                    if values.iter().any(is_aggregate) {
                        Expr::Exists(rows.into())
                    } else {
                        Expr::RowIn(values.into(), rows.into())
                    }
                }
                _ => binary(own.scalar(scope, kind), own.pick(&COMPARISONS), own.expr(scope, kind)),
            }
        });
        match self.weighted(&[12, 3, 2, 1]) {
            1 => binary(test, "OR", self.condition(scope)),
            2 => Expr::Not(binary(test, "AND", self.condition(scope)).into()),
            3 => Expr::IsNull(test.into()),
            _ => test,
        }
    }

    /// An aggregate that gives the type `result`.
    pub(super) fn aggregate(&mut self, scope: &Scope, result: Type) -> Expr {
        self.part(|own| {
            let call = own.part(|own| own.call(scope, result));
            let filter = own.maybe(6, |own| match own.one_in(own.rarely(8)) {
                true => own.test_of_subquery(scope),
                false => own.condition(scope),
            });
            Expr::Aggregate(call.into(), filter.map(Box::new))
        })
    }

    fn call(&mut self, scope: &Scope, result: Type) -> Aggregate {
        let quantifier = if self.one_in(4) { Quantifier::Distinct } else { Quantifier::All };
        let any = |own: &mut Self| {
            let (kind, function) = (own.common_kind(&scope.own, &scope.own), own.key_function());
            let value = own.expr(scope, kind);
            own.through(function, value, kind)
        };
        // A sum of floats depends on their order in its last digits, and in the sign of a NaN. Nothing may build on that.
        let is_final = self.depth == 0;
        match (result, self.weighted(&[3, 4, 2, 2, 2, 1, 6])) {
            (Type::Float, 0..=2) if is_final => {
                Aggregate::Call(self.pick(&["SUM", "AVG"]), quantifier, self.expr(scope, result))
            }
            (Type::Float, 3) if is_final => Aggregate::Call("AVG", quantifier, self.expr(scope, Type::Integer)),
            (Type::Key, 0..=2) if is_final && self.is_foreign => {
                Aggregate::Call(self.pick(&FOREIGN_AGGREGATES[3..]), quantifier, self.atom(scope, result))
            }
            (Type::Key | Type::Float, _) => {
                Aggregate::Call(self.pick(&["MIN", "MAX"]), Quantifier::All, self.expr(scope, result))
            }
            (_, 0) => Aggregate::Rows,
            (_, 1) => Aggregate::Call("COUNT", Quantifier::Distinct, any(self)),
            (_, 2) => Aggregate::Call("COUNT", Quantifier::All, any(self)),
            (_, 3 | 5) if self.is_foreign => {
                Aggregate::Call(self.pick(&FOREIGN_AGGREGATES[..3]), quantifier, self.expr(scope, result))
            }
            (_, 3) => Aggregate::Columns(vec![any(self), any(self)]),
            (_, 4) => Aggregate::Tuple(vec![self.atom(scope, result), any(self), any(self)]),
            (_, 5) => {
                let (alias, names) = self.pick(&scope.tables);
                Aggregate::Table(self.pick(&[Quantifier::All, Quantifier::Distinct]), alias, names)
            }
            _ => Aggregate::Call(
                self.pick(&["SUM", "SUM", "MIN", "MAX", "BIT_OR"]),
                quantifier,
                self.expr(scope, result),
            ),
        }
    }
}

/// Groups a total by a column that it equates with something, as people do. With no match it then has no row.
fn grouped_by_correlation(mut total: Query) -> Query {
    if let Query::Select(select) = &mut total
        && let Some(grouping) = &mut select.grouping
        && let Some(Expr::Binary(key, "=", _)) = select.conditions.first()
        && let Expr::Column(..) = **key
    {
        grouping.keys.push(Expr::clone(key));
    }
    total
}
