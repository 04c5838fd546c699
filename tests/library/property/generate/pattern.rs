//! Patterns in a graph: vertices that differ or are in order, and edges that must be absent. The tables have NULLs,
//! duplicates, loops and one-way edges, and a CTE may take out the last three.

use itertools::Itertools;

use super::{Generator, simple_select};
use crate::property::choices::Draw;
use crate::property::syntax::{Aggregate, Expr, From, Grouping, On, Quantifier, Query, Statement, TABLES, binary};

impl Generator<'_> {
    pub fn pattern(&mut self) -> Statement {
        let ctes = Vec::from_iter(self.maybe(2, Self::undirected));
        let table = if ctes.is_empty() { 0 } else { TABLES.len() };
        let (mut from, ends) = self.edge(table);
        let (mut vertices, mut conditions) = (ends.to_vec(), vec![]);
        for position in 0..3 {
            self.part(|own| {
                if position > 0 && !own.mostly(3) {
                    return;
                }
                let (right, [source, target]) = own.edge(table);
                let mut on = vec![binary(source, "=", own.vertex(&vertices))];
                match position > 0 && own.one_in(2) {
                    true => on.push(binary(target, "=", own.vertex(&vertices))),
                    false => vertices.push(target),
                }
                from = From::Join(from.clone().into(), "INNER", right.into(), On::Conditions(on));
            });
        }
        for (x, y) in vertices.iter().cloned().tuple_combinations().collect_vec() {
            let op = self.maybe(2, |own| own.pick(&["<>", "<>", "<>", "<", "IS DISTINCT FROM"]));
            conditions.extend(op.map(|op| binary(x, op, y)));
        }
        conditions.extend(self.some(2, 3, |own| {
            let (rows, ends) = own.edge(table);
            let on = ends.map(|end| binary(end, "=", own.vertex(&vertices))).into();
            Expr::Not(Expr::Exists(simple_select(Quantifier::All, vec![Expr::Constant(1)], rows, on).into()).into())
        }));

        let keys = self.some(2, 3, |own| own.vertex(&vertices));
        let keys = keys
            .iter()
            .enumerate()
            .filter(|(at, key)| !keys[..*at].contains(key))
            .map(|own| own.1.clone())
            .collect_vec();
        let corners = vertices.clone();
        let count = match self.weighted(&[3, 1, 1]) {
            0 => Aggregate::Rows,
            1 => Aggregate::Tuple(vertices),
            _ => Aggregate::Columns(vec![self.vertex(&vertices), self.vertex(&vertices)]),
        };
        let is_cast = count == Aggregate::Rows && self.one_in(5);
        let count = Expr::Aggregate(count.into(), None);
        let count = if is_cast { Expr::Foreign("CAST($ AS DECIMAL(38, 0))", vec![count]) } else { count };
        // The count comes first, so that a limit keeps the groups with the least.
        let other = self.maybe(4, |own| Expr::Aggregate(Aggregate::Columns(vec![own.vertex(&corners)]).into(), None));
        let items = [count].into_iter().chain(keys.clone()).chain(other).collect();
        let mut query = simple_select(Quantifier::All, items, from, conditions);
        if let Query::Select(select) = &mut query {
            select.grouping = Some(Grouping { keys, sets: "", having: None });
        }
        if let Some(limit) = self.maybe(4, |own| own.pick(&[1, 2])) {
            query = Query::Limit { rows: query.into(), offset: self.weighted(&[3, 1]), limit };
        }
        Statement { ctes, query }
    }

    /// The edges of the first table in both directions, once each, and mostly without loops.
    fn undirected(&mut self) -> Query {
        let has_loops = self.one_in(4);
        let [forth, back] = [0, 1].map(|turn| {
            let (from, mut ends) = self.edge(0);
            let conditions = Vec::from_iter((!has_loops).then(|| binary(ends[0].clone(), "<>", ends[1].clone())));
            ends.rotate_left(turn);
            simple_select(Quantifier::All, ends.into(), from, conditions)
        });
        Query::Set(forth.into(), "UNION", back.into())
    }

    fn edge(&mut self, table: usize) -> (From, [Expr; 2]) {
        let alias = self.alias();
        (From::Table(alias, table), ['a', 'b'].map(|name| Expr::Column(alias, name)))
    }

    fn vertex(&mut self, vertices: &[Expr]) -> Expr {
        vertices[self.below(vertices.len())].clone()
    }
}
