//! Random statements.

mod compared;
mod conjunctive;
mod expr;
mod from;
mod pattern;

use itertools::Itertools;

use super::choices::{Choices, Draw};
use super::keys::Forms;
use super::syntax::{
    Alias, COLUMNS, Expr, From, Grouping, Name, Quantifier, Query, Select, Statement, TABLES, Type, binary,
};

pub struct Generator<'a> {
    choices: &'a mut Choices,
    /// What takes the world's key type.
    forms: &'a Forms,
    /// Whether to draw what only DataFusion can evaluate, and then nothing that it is known to get wrong.
    is_foreign: bool,
    /// The columns of each table and CTE.
    tables: Vec<Vec<Name>>,
    aliases: Alias,
    /// The queries around the current one.
    depth: usize,
    /// The tables that may still be drawn. Beyond them come only those that a query needs.
    budget: usize,
}

/// What an expression may read.
#[derive(Clone, Default)]
struct Scope {
    own: Vec<(Expr, Type)>,
    outer: Vec<(Expr, Type)>,
    /// The tables of the `FROM`, for `COUNT(t.*)`.
    tables: Vec<(Alias, Vec<Name>)>,
}

impl Scope {
    /// What a subquery may read of it.
    fn for_subquery(&self) -> Vec<(Expr, Type)> {
        let columns = self.own.iter().filter(|(expr, _)| matches!(expr, Expr::Column(..)));
        // Those of the nearest query are the likeliest.
        columns.clone().chain(columns).chain(&self.outer).cloned().collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Rows,
    Groups,
    /// An aggregate without `GROUP BY`.
    Total,
}

impl Draw for Generator<'_> {
    fn choices(&mut self) -> &mut Choices {
        self.choices
    }
}

impl<'a> Generator<'a> {
    pub fn new(choices: &'a mut Choices, forms: &'a Forms) -> Self {
        let tables = vec![COLUMNS.to_vec(); TABLES.len()];
        Self { choices, forms, is_foreign: false, tables, aliases: 0, depth: 0, budget: 0 }
    }

    /// Anything that the evaluator knows, and now and then something that it does not.
    pub fn statement(&mut self) -> Statement {
        self.is_foreign = self.one_in(8);
        self.budget = self.pick(&[8, 5, 4, 4, 3, 3, 2]);
        let ctes = self.some(2, 14, |own| own.derived(&[]));
        self.tables.extend(ctes.iter().map(Query::names));
        let names = self.names();
        let query = match self.weighted(&[12, 1, if self.is_foreign { 0 } else { 2 }, 3]) {
            0 => self.query(&names, &[], &[1, 4, 4]),
            1 => self.ordered(),
            2 => self.side_by_side(&names),
            _ => self.compared(&names),
        };
        Statement { ctes, query }
    }

    /// Joins on inequalities, and little else.
    pub fn comparisons(&mut self) -> Statement {
        self.is_foreign = self.one_in(4);
        let names = self.names();
        Statement { ctes: vec![], query: self.compared(&names) }
    }

    /// The columns of a result.
    fn names(&mut self) -> Vec<Name> {
        COLUMNS.into_iter().filter(|&name| name == 'a' || self.one_in(if name < 'd' { 2 } else { 4 })).collect()
    }

    /// Several counts in one statement, each a scalar subquery.
    fn side_by_side(&mut self, names: &[Name]) -> Query {
        let (from, _) = self.table();
        let total = |own: &mut Self, name: Name| {
            own.budget = 2;
            let inner = if Type::of(name) == Type::Integer { 'a' } else { name };
            (Expr::Scalar(own.nested(|own| own.select(&[inner], &[], Shape::Total).0).into()), name)
        };
        let items = ['o'].iter().chain(names).take(3).map(|&name| total(self, name)).collect();
        Query::Select(
            Select { quantifier: Quantifier::Distinct, items, from, conditions: vec![], grouping: None }.into(),
        )
    }

    fn ordered(&mut self) -> Query {
        // DataFusion refuses to order by a column that has the name of an item.
        let names = &['o', 'p'];
        let shape = self.pick(&[Shape::Rows, Shape::Groups]);
        let (mut query, scope) = self.select(names, &[], shape);
        if let Query::Select(select) = &mut query {
            select.quantifier = Quantifier::All;
        }
        let key = if self.is_foreign { self.atom(&scope, Type::Integer) } else { self.scalar(&scope, Type::Integer) };
        Query::Ordered(query.into(), binary(key, "+", Expr::Constant(1)))
    }

    /// Draws a query inside the current one.
    fn nested<T>(&mut self, draw: impl FnOnce(&mut Self) -> T) -> T {
        let aliases = self.aliases;
        self.depth += 1;
        let inner = self.part(draw);
        (self.aliases, self.depth) = (aliases, self.depth - 1);
        inner
    }

    /// One time in `n` at the top, more seldom further down, and never once the budget is spent.
    fn rarely(&self, n: usize) -> usize {
        [n, 2 * n, 4 * n].get(self.depth).copied().filter(|_| self.budget > 0).unwrap_or(usize::MAX)
    }

    fn derived(&mut self, outer: &[(Expr, Type)]) -> Query {
        self.nested(|own| {
            let names = COLUMNS.into_iter().filter(|&name| name == 'a' || own.mostly(3)).collect_vec();
            match own.weighted(&[10, 1, 1]) {
                1 if outer.is_empty() => Query::Firsts(own.select(&names, outer, Shape::Rows).0.into()),
                2 if outer.is_empty() => own.unnested(&names),
                _ => own.query(&names, outer, &[5, 2, 1]),
            }
        })
    }

    fn unnested(&mut self, names: &[Name]) -> Query {
        let (mut query, scope) = self.select(names, &[], Shape::Rows);
        let (first, second) = (self.below(scope.own.len().max(1)), self.atom(&scope, Type::Integer));
        // Mostly both are of one table.
        let beside = scope.own.iter().skip(first).filter(|own| own.1 == Type::Integer).map(|own| own.0.clone());
        if let (Query::Select(select), Some(both)) = (&mut query, beside.chain([second]).next_array()) {
            select.items[0].0 = Expr::Unnest(both.into());
        }
        query
    }

    /// `shapes` has a weight for each [`Shape`].
    fn query(&mut self, names: &[Name], outer: &[(Expr, Type)], shapes: &[usize; 3]) -> Query {
        let branch = |own: &mut Self| {
            let (shape, aliases) = ([Shape::Rows, Shape::Groups, Shape::Total][own.weighted(shapes)], own.aliases);
            let query = own.select(names, outer, shape).0;
            own.aliases = aliases;
            query
        };
        let mut query = self.part(branch);
        let more = self.some(2, self.rarely(if self.depth == 1 { 4 } else { 16 }), |own| {
            let ops =
                ["UNION ALL", "UNION", "UNION", "INTERSECT", "EXCEPT", "UNION ALL", "INTERSECT ALL", "EXCEPT ALL"];
            (own.pick(&ops[..if own.is_foreign { 8 } else { 6 }]), own.part(branch))
        });
        for (op, other) in more {
            // They are written without parentheses, and INTERSECT binds tighter.
            let op = if op.starts_with("INTERSECT") && matches!(query, Query::Set(..)) { "UNION" } else { op };
            query = Query::Set(query.into(), op, other.into());
        }
        match self.maybe(12, |own| (own.weighted(&[3, 1]), own.pick(&[1, 2, 3, 0]))) {
            Some((offset, limit)) => Query::Limit { rows: query.into(), offset, limit },
            None => query,
        }
    }

    /// Also gives what its items may read.
    fn select(&mut self, names: &[Name], outer: &[(Expr, Type)], shape: Shape) -> (Query, Scope) {
        let (from, scope, mut conditions) = self.part(|own| own.from(outer));
        if !outer.is_empty() {
            let link = |own: &mut Self| {
                if own.one_in(8) { own.alternatives(&scope.own, outer) } else { own.equality(&scope.own, outer) }
            };
            conditions.extend(self.part(|own| own.mostly(6).then(|| link(own))));
            conditions.extend(self.maybe(6, |own| own.equality(&scope.own, outer)));
            conditions.extend(self.maybe(5, |own| own.comparison(&scope.own, outer)));
        }
        conditions.extend(self.maybe(4, |own| own.condition(&scope)));
        conditions.extend(self.maybe(self.rarely(4), |own| own.test_of_subquery(&scope)));
        self.select_from(names, (from, scope, conditions), shape)
    }

    fn select_from(&mut self, names: &[Name], rows: (From, Scope, Vec<Expr>), shape: Shape) -> (Query, Scope) {
        let (from, scope, conditions) = rows;
        let (items, grouping, scope) = match shape {
            Shape::Rows => (names.iter().map(|&name| (self.item(&scope, Type::of(name)), name)).collect(), None, scope),
            _ => self.part(|own| own.groups(names, &scope, shape)),
        };
        let is_distinct = self.one_in(if shape == Shape::Rows { 2 } else { 12 });
        let quantifier = if is_distinct { Quantifier::Distinct } else { Quantifier::All };
        (Query::Select(Select { quantifier, items, from, conditions, grouping }.into()), scope)
    }

    fn groups(&mut self, names: &[Name], rows: &Scope, shape: Shape) -> (Vec<(Expr, Name)>, Option<Grouping>, Scope) {
        let has_sets = self.one_in(6) && shape == Shape::Groups && rows.outer.is_empty();
        let sets = Some(self.pick(&["ROLLUP", "CUBE"])).filter(|_| has_sets).unwrap_or_default();
        // In SQL, an aggregate of outer columns belongs to the outer query.
        let (own, mut keys) = (Scope { outer: vec![], ..rows.clone() }, Vec::<Expr>::new());
        let mut key = |generator: &mut Self, kind: Type| {
            let key = generator.expr(&own, kind);
            let key = if matches!(key, Expr::Constant(_)) { generator.atom(&own, kind) } else { key };
            keys.extend((!keys.contains(&key)).then(|| key.clone()));
            let position = keys.iter().position(|known| *known == key).unwrap();
            let is_plain = matches!(key, Expr::Column(..)) && !has_sets && kind != Type::Float;
            (if is_plain { key } else { Expr::Key(key.into(), position) }, kind)
        };
        let mut groups = Scope { outer: rows.outer.clone(), ..Scope::default() };
        if shape == Shape::Groups {
            groups.own.push(self.part(|generator| key(generator, Type::Integer)));
        }
        let mut items = vec![];
        for (position, &name) in names.iter().enumerate().rev() {
            let (kind, is_last) = (Type::of(name), position + 1 == names.len());
            let item = self.part(|generator| match generator.one_in(2) && shape == Shape::Groups && !is_last {
                true if kind == Type::Integer && generator.mostly(3) => groups.own[0].clone(),
                true => key(generator, kind),
                false => (generator.aggregate(&own, kind), kind),
            });
            items.insert(0, (item.0.clone(), name));
            groups.own.extend((kind != Type::Float).then_some(item));
        }
        groups.own.push((self.aggregate(&own, Type::Integer), Type::Integer));
        for (item, _) in items.iter_mut().filter(|(_, name)| Type::of(*name) == Type::Integer) {
            if let Some(other) = self.maybe(8, |generator| generator.expr(&groups, Type::Integer)) {
                *item = binary(item.clone(), "+", other);
            }
        }
        let having = self.maybe(5, |generator| match generator.one_in(generator.rarely(4)) {
            true => generator.test_of_subquery(&groups),
            false => generator.condition(&groups),
        });
        (items, Some(Grouping { keys, sets, having }), groups)
    }
}

fn simple_select(quantifier: Quantifier, items: Vec<Expr>, from: From, conditions: Vec<Expr>) -> Query {
    let items = items.into_iter().zip('a'..).collect();
    Query::Select(Select { quantifier, items, from, conditions, grouping: None }.into())
}
