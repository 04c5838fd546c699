//! Random `FROM` clauses.

use itertools::Itertools;

use super::{Generator, Scope};
use crate::property::choices::Draw;
use crate::property::syntax::{Alias, Expr, From, Name, On, TABLES, Type};

/// Some tables, joined.
struct Joined {
    from: From,
    scope: Scope,
    /// The names of its columns as `USING` sees them, with the alias of those that are shared.
    visible: Vec<(Name, Option<Alias>)>,
}

impl Joined {
    fn has_once(&self, name: Name) -> bool {
        self.visible.iter().filter(|own| own.0 == name).count() == 1
    }
}

fn scope_of(alias: Alias, names: Vec<Name>) -> Scope {
    let own = names.iter().map(|&name| (Expr::Column(alias, name), Type::of(name))).collect();
    Scope { own, outer: vec![], tables: vec![(alias, names)] }
}

impl Generator<'_> {
    pub(super) fn alias(&mut self) -> Alias {
        self.aliases += 1;
        self.aliases
    }

    pub(super) fn table(&mut self) -> (From, Scope) {
        let ctes = TABLES.len()..self.tables.len();
        // A CTE is drawn often, so that it is used twice.
        let table = self.part(|own| match !ctes.is_empty() && own.one_in(2) {
            true => ctes.start + own.below(ctes.len()),
            false => own.below(own.tables.len().min(TABLES.len())),
        });
        self.budget = self.budget.saturating_sub(1);
        let alias = self.alias();
        (From::Table(alias, table), scope_of(alias, self.tables[table].clone()))
    }

    /// Also gives the conditions that join its tables if they are separated by commas.
    pub(super) fn from(&mut self, outer: &[(Expr, Type)]) -> (From, Scope, Vec<Expr>) {
        let (mut joined, mut conditions) = (self.part(|own| own.joins(outer)), vec![]);
        for _ in 0..2 {
            joined = self.part(|own| {
                if !own.one_in(own.rarely(10)) {
                    return joined;
                }
                let right = own.part(|own| own.right_side(&joined, outer));
                conditions.extend(own.mostly(6).then(|| own.equality(&joined.scope.own, &right.scope.own)));
                join(joined, ",", right, On::Conditions(vec![]))
            });
        }
        // DataFusion finds the bare name of a shared column only in some clauses, unless we spell it out.
        let shared = joined.visible.iter().filter(|own| joined.has_once(own.0) && is_spelled_out(&joined.from));
        let shared =
            shared.filter_map(|&(name, alias)| Some((Expr::Shared(alias?, name), Type::of(name)))).collect_vec();
        let own = [&joined.scope.own[..], &shared, &shared, &shared].concat();
        (joined.from, Scope { own, outer: outer.to_vec(), ..joined.scope }, conditions)
    }

    fn joins(&mut self, outer: &[(Expr, Type)]) -> Joined {
        let mut joined = self.part(|own| own.leaf(outer));
        for position in 0..3 {
            joined = self.part(|own| {
                let goes_on = match (position, own.depth) {
                    (0, 0) => own.mostly(10),
                    (0, 1) => own.one_in(2) && own.budget > 0,
                    _ => own.one_in(own.rarely(4)),
                };
                if goes_on { own.join_to(joined, outer) } else { joined }
            });
        }
        joined
    }

    fn leaf(&mut self, outer: &[(Expr, Type)]) -> Joined {
        let derived = self.maybe(self.rarely(6), |own| {
            let outer = if own.one_in(3) { outer } else { &[] };
            own.derived(outer)
        });
        let (from, scope) = match derived {
            Some(query) => {
                let (alias, names) = (self.alias(), query.names());
                (From::Derived(alias, query.into()), scope_of(alias, names))
            }
            None => self.table(),
        };
        Joined { from, visible: scope.tables[0].1.iter().map(|&name| (name, None)).collect(), scope }
    }

    fn right_side(&mut self, left: &Joined, outer: &[(Expr, Type)]) -> Joined {
        let more = if self.budget > 1 { 2 } else { 0 };
        match self.weighted(&[12, more, if self.is_foreign { 0 } else { more }]) {
            0 => self.leaf(outer),
            1 => {
                let first = self.part(|own| own.leaf(outer));
                self.depth += 1;
                let joined = self.join_to(first, outer);
                self.depth -= 1;
                joined
            }
            _ => {
                let query = self.derived(&Scope { outer: outer.to_vec(), ..left.scope.clone() }.for_subquery());
                let (alias, names) = (self.alias(), query.names());
                let visible = names.iter().map(|&name| (name, None)).collect();
                Joined { from: From::Lateral(alias, query.into()), scope: scope_of(alias, names), visible }
            }
        }
    }

    fn join_to(&mut self, left: Joined, outer: &[(Expr, Type)]) -> Joined {
        let right = self.part(|own| own.right_side(&left, outer));
        let is_lateral = matches!(right.from, From::Lateral(..));
        let kind = match ["INNER", "LEFT", "RIGHT", "FULL", "CROSS"][self.weighted(&[8, 7, 3, 3, 1])] {
            "RIGHT" | "FULL" if is_lateral => "CROSS",
            kind => kind,
        };
        let common = right.visible.iter().map(|own| own.0).filter(|&name| left.visible.iter().any(|own| own.0 == name));
        let (usable, ambiguous): (Vec<_>, Vec<_>) =
            common.partition(|&name| left.has_once(name) && right.has_once(name));
        let on = match self.weighted(&[16, 3, 1]) {
            _ if kind == "CROSS" => On::Conditions(vec![]),
            1 if !self.is_foreign && !usable.is_empty() => {
                let names = [self.pick(&usable)].into_iter().chain(self.maybe(5, |own| own.pick(&usable)));
                On::Using(self.alias(), names.unique().collect())
            }
            2 if !self.is_foreign && ambiguous.is_empty() => On::Natural(self.alias(), usable),
            _ => {
                let (ours, theirs) = (&left.scope.own, &right.scope.own);
                let outer = if self.one_in(4) { outer.to_vec() } else { vec![] };
                let both = Scope { own: [&ours[..], theirs].concat(), outer, tables: vec![] };
                let mut on = Vec::from_iter(self.part(|own| match own.one_in(if is_lateral { 2 } else { 10 }) {
                    true => (!is_lateral).then(|| own.comparison(ours, theirs)),
                    false if own.one_in(6) => Some(own.alternatives(ours, theirs)),
                    false => Some(own.equality(ours, theirs)),
                }));
                on.extend(self.maybe(8, |own| own.equality(ours, theirs)));
                on.extend(self.maybe(8, |own| own.comparison(ours, theirs)));
                on.extend(self.maybe(6, |own| own.condition(&both)));
                on.extend(self.maybe(self.rarely(25), |own| {
                    let side = Scope { own: if own.one_in(2) { ours.clone() } else { theirs.clone() }, ..both.clone() };
                    own.test_of_subquery(&side)
                }));
                On::Conditions(on)
            }
        };
        join(left, kind, right, on)
    }
}

fn join(mut left: Joined, kind: &'static str, right: Joined, on: On) -> Joined {
    if let ("FULL", On::Conditions(on)) = (kind, &on)
        && let Some(Expr::Binary(a, "=", b)) = on.first()
        && let Some(&(_, kind)) = left.scope.own.iter().find(|own| own.0 == **a)
        && matches!(**b, Expr::Column(..))
    {
        let either = (Expr::Coalesce([Expr::clone(a), Expr::clone(b)].into()), kind);
        left.scope.own.extend([either.clone(), either]);
    }
    left.scope.own.extend(right.scope.own);
    left.scope.tables.extend(right.scope.tables);
    left.visible.extend(right.visible);
    if let On::Using(alias, names) | On::Natural(alias, names) = &on {
        left.visible.retain(|own| !names.contains(&own.0));
        left.visible.extend(names.iter().map(|&name| (name, Some(*alias))));
    }
    Joined { from: From::Join(left.from.into(), kind, right.from.into(), on), ..left }
}

fn is_spelled_out(from: &From) -> bool {
    let From::Join(left, kind, right, on) = from else { return false };
    let is_own = matches!(*kind, "RIGHT" | "FULL") && !matches!(on, On::Conditions(_));
    is_own || is_spelled_out(left) || is_spelled_out(right)
}
