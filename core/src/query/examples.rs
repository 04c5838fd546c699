//! The queries of the paper, for tests and benchmarks.

use itertools::Itertools;

use super::hypergraph::Role;
use super::ids::{ColumnId, TableId, VarId, VarSet};
use super::model::{Atom, Measure, Query, Symbol, Term, Variable};

/// A query from its free variables and its atoms, as in `parse("X", "r X Y, s Y Z")`.
pub fn parse(free: &str, atoms: &str) -> Query {
    fn intern<'a>(names: &mut Vec<&'a str>, name: &'a str) -> usize {
        names.iter().position(|known| *known == name).unwrap_or_else(|| {
            names.push(name);
            names.len() - 1
        })
    }
    let (mut vars, mut relations) = (vec![], vec![]);
    let atoms = atoms.split(',').enumerate().map(|(table, text)| {
        let words: Vec<&str> = text.split_whitespace().collect();
        let terms = words[1..].iter().enumerate().map(|(position, name)| Term {
            column: ColumnId(position),
            attribute: position as u32,
            var: VarId(intern(&mut vars, name)),
        });
        Atom {
            name: words[0].into(),
            table: TableId(table),
            terms: terms.collect(),
            symbol: Symbol { relation: intern(&mut relations, words[0]) as u32, colours: vec![] },
            weighted: false,
        }
    });
    let atoms = atoms.collect();
    let role = |name| if free.split_whitespace().contains(&name) { Role::Counted } else { Role::Existential };
    let variables = vars.into_iter().map(|name| Variable { name: name.into(), role: role(name), not_null: false });
    Query {
        variables: variables.collect(),
        atoms,
        predicates: vec![],
        measure: Measure::Count,
        multipliers: vec![],
        dependencies: vec![],
    }
}

pub fn names(query: &Query, vars: VarSet) -> String {
    vars.iter().map(|var| &query.variables[var].name).sorted().join(" ")
}

/// Q_0, the running example.
pub fn q0() -> Query {
    parse("A B C", "mw A B I, wt B D, wi B E, pt C D, st D F, st D G, rr G H, rr F H, rr D H")
}

/// Q_1: opposite corners of a square.
pub fn q1() -> Query {
    parse("A C", "s1 A B, s2 B C, s3 C D, s4 D A")
}

/// Q_1^n: a ladder with one free rail.
pub fn ladder(n: usize) -> Query {
    let rungs = (1..=n).map(|i| format!("r X{i} Y{i}"));
    let rails = (1..n).map(|i| format!("r X{i} X{next}, r Y{i} Y{next}", next = i + 1));
    parse(&(1..=n).map(|i| format!("X{i}")).join(" "), &rungs.chain(rails).join(","))
}

/// Q_2^n: a complete bipartite graph without free variables.
pub fn biclique(n: usize) -> Query {
    parse("", &(0..n).cartesian_product(0..n).map(|(i, j)| format!("r X{i} Y{j}")).join(","))
}

/// Q_2^h: acyclic, with one frontier that holds all h + 1 free variables.
pub fn comb(h: usize) -> Query {
    let ys = (1..=h).map(|i| format!("Y{i}")).join(" ");
    let teeth = (1..=h).map(|i| format!("w{i} X{i} Y{i}")).join(",");
    parse(&(0..=h).map(|i| format!("X{i}")).join(" "), &format!("r X0 {ys}, s Y0 {ys}, {teeth}"))
}
