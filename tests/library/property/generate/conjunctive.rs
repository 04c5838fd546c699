//! The queries of the paper: inner and semi joins on equalities, with many self-joins and cycles, under one count.

use super::{Generator, Scope, simple_select};
use crate::property::choices::Draw;
use crate::property::syntax::{
    Aggregate, Expr, From, Grouping, On, Quantifier, Query, Statement, TABLES, Type, binary,
};

impl Generator<'_> {
    pub fn conjunctive(&mut self) -> Statement {
        let tables = 1 + self.below(TABLES.len());
        self.tables.truncate(tables);
        let (mut from, mut scope) = self.table();
        let mut conditions = vec![];
        for position in 0..5 {
            self.part(|own| {
                if position > 0 && !own.one_in(2) {
                    return;
                }
                let (right, theirs) = own.table();
                let mut on = vec![own.equality(&scope.own, &theirs.own)];
                on.extend(own.maybe(4, |own| own.equality(&scope.own, &theirs.own)));
                if own.one_in(6) {
                    conditions
                        .push(Expr::Exists(simple_select(Quantifier::All, vec![Expr::Constant(1)], right, on).into()));
                    return;
                }
                let (kind, on) = if own.one_in(12) { ("CROSS", vec![]) } else { ("INNER", on) };
                from = From::Join(from.clone().into(), kind, right.into(), On::Conditions(on));
                scope.own.extend(theirs.own);
            });
        }
        let filter =
            |own: &mut Self| binary(own.atom(&scope, Type::Integer), own.pick(&["<", "=", "<>"]), Expr::Constant(1));
        conditions.extend(self.maybe(3, filter));
        let columns = self.columns(&scope);
        let call = match self.below(6) {
            0 => Aggregate::Rows,
            1 => Aggregate::Call("COUNT", Quantifier::Distinct, columns[0].clone()),
            2 => Aggregate::Columns(columns),
            3 => {
                let rows = simple_select(Quantifier::Distinct, columns, from, std::mem::take(&mut conditions));
                from = From::Derived(0, rows.into());
                Aggregate::Rows
            }
            _ => Aggregate::Tuple(columns),
        };
        let mut query = simple_select(Quantifier::All, vec![Expr::Aggregate(call.into(), None)], from, conditions);
        if let Query::Select(select) = &mut query {
            select.grouping = Some(Grouping { keys: vec![], sets: "", having: None });
        }
        Statement { ctes: vec![], query }
    }

    fn columns(&mut self, scope: &Scope) -> Vec<Expr> {
        let mut columns = vec![self.atom(scope, Type::Integer), self.atom(scope, Type::Integer)];
        columns.extend(self.some(2, 2, |own| own.atom(scope, Type::Integer)));
        columns
    }
}
