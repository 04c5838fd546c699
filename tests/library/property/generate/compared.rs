//! Joins on inequalities: bands, overlaps and differences, in chains of inner, outer, semi and anti joins.

use super::expr::Atoms;
use super::{Generator, Scope, Shape, simple_select};
use crate::property::choices::Draw;
use crate::property::syntax::{Expr, From, Name, On, Quantifier, Query, Type, binary};

const INEQUALITIES: [&str; 4] = ["<", "<=", ">", ">="];

impl Generator<'_> {
    pub(super) fn compared(&mut self, names: &[Name]) -> Query {
        let (mut from, mut scope) = self.table();
        let (mut last, mut conditions) = (scope.own.clone(), vec![]);
        for position in 0..3 {
            self.part(|own| {
                if position > 0 && !own.one_in(2) {
                    return;
                }
                let (right, theirs) = own.table();
                let on = own.on_order(&last, &scope.own, &theirs);
                let form = own.weighted(&[8, 6, 1, 2, 2, 1]);
                if let Some(&kind) = ["INNER", "LEFT", "RIGHT"].get(form) {
                    from = From::Join(from.clone().into(), kind, right.into(), On::Conditions(on));
                    last.clone_from(&theirs.own);
                    scope.own.extend(theirs.own);
                    scope.tables.extend(theirs.tables);
                    return;
                }
                let exists = Expr::Exists(simple_select(Quantifier::All, vec![Expr::Constant(1)], right, on).into());
                conditions.push(match form {
                    3 => exists,
                    4 => Expr::Not(exists.into()),
                    _ => binary(exists, "OR", own.condition(&scope)),
                });
            });
        }
        conditions.extend(self.maybe(6, |own| own.inequality(&scope.own, &scope.own)));
        conditions.extend(self.maybe(8, |own| own.condition(&scope)));
        let shape = self.pick(&[Shape::Total, Shape::Groups, Shape::Total, Shape::Groups, Shape::Rows]);
        self.select_from(names, (from, scope, conditions), shape).0
    }

    /// The condition that joins `theirs`, mostly to the table `last`, and otherwise to any of `all`.
    fn on_order(&mut self, last: &Atoms, all: &Atoms, theirs: &Scope) -> Vec<Expr> {
        let ours = |own: &mut Self| if own.one_in(5) { all } else { last };
        let inequality = |own: &mut Self| {
            let ours = ours(own);
            if own.one_in(2) { own.inequality(ours, &theirs.own) } else { own.inequality(&theirs.own, ours) }
        };
        let mut on = vec![self.part(inequality)];
        on.extend(self.some(2, 4, inequality));
        on.extend(self.maybe(2, |own| {
            let ours = ours(own);
            own.equality(ours, &theirs.own)
        }));
        on.extend(self.maybe(8, |own| own.condition(theirs)));
        on.extend(self.maybe(12, |own| own.condition(&Scope { own: last.to_vec(), ..Scope::default() })));
        on
    }

    fn inequality(&mut self, left: &Atoms, right: &Atoms) -> Expr {
        let (kind, op) = (self.common_kind(left, right), self.pick(&INEQUALITIES));
        let [x, y, z] = [left, right, right].map(|atoms| self.one_of(atoms, kind));
        let amount = Expr::Constant(self.pick(&[1, 0, 2]));
        match (self.weighted(&[6, 2, 2, 2, 2, 2, 2, 1]), kind) {
            (1, _) => Expr::Between([x, y, z].into()),
            (2, _) => binary(Expr::IsNull(y.clone().into()), "OR", binary(x, op, y)),
            (3 | 4, Type::Key) if self.is_foreign => {
                let functions = [(); 2].map(|()| self.key_function());
                binary(self.through(functions[0], x, kind), op, self.through(functions[1], y, kind))
            }
            (5.., Type::Key) if self.is_foreign => Expr::Foreign(self.pick(self.forms.inequalities), vec![x, y]),
            (0, _) | (_, Type::Key) => binary(x, op, y),
            (3, _) => Expr::Between([x, y.clone(), binary(y, "+", amount)].into()),
            (4, _) => {
                let other = self.pick(&[Type::Integer, Type::Float]);
                binary(x, op, binary(self.one_of(right, other), "+", amount))
            }
            (form, _) => {
                let (difference, limit) = (binary(x, "-", y), if self.one_in(3) { z } else { amount });
                binary(if form == 5 { difference } else { Expr::Abs(difference.into()) }, op, limit)
            }
        }
    }
}
