//! A term without the names of its variables. Terms of the same form have the same count, and variables that can change
//! places are *twins*.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use itertools::Itertools;

use super::summand::Summand;
use crate::data::{Context, Factor, Result, Rows, Unary, Weight, Weights};
use crate::query::{Comparison, Condition, Test, VarId, VarSet};

/// The most orders of the variables that are tried in looking for the least one.
const MAX_ORDERS: usize = 48;
/// The most variables of which every order is tried in looking for symmetries.
const MAX_PERMUTED: usize = 6;

/// What a factor or a condition is, apart from its variables.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Label {
    /// The ids of the columns, and the weights.
    Rows(Vec<u64>, Weighing),
    /// The address of the weights.
    Unary(usize),
    Comparison(u8),
    Counted,
    /// Something that is like nothing else, by its description. Its variables stay in place.
    Other(String),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Weighing {
    Set,
    Multiset,
    Each(usize),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Edge {
    label: Label,
    vars: Vec<VarId>,
    /// Whether the order of the variables is of no account.
    is_symmetric: bool,
}

impl Edge {
    fn renamed(&self, new: impl Fn(VarId) -> VarId) -> Self {
        let mut vars = self.vars.iter().copied().map(new).collect_vec();
        if self.is_symmetric {
            vars.sort();
        }
        Self { vars, ..self.clone() }
    }
}

pub struct Form {
    /// One for each factor, and then others.
    edges: Vec<Edge>,
    /// The variables that mean something beyond the term: groups, and those whose values the host reads.
    fixed: VarSet,
}

impl Form {
    pub fn of<W: Weight>(cx: &Context, term: &Summand<W>) -> Result<Self> {
        let edge = |label, vars, is_symmetric| Edge { label, vars, is_symmetric }.renamed(|var| var);
        let (mut edges, mut fixed) = (vec![], term.group);
        for (position, factor) in term.factors.iter().enumerate() {
            edges.push(match factor {
                Factor::Scalar(_) => edge(Label::Other(format!("factor {position}")), vec![], false),
                Factor::Unary { var, values: Unary::Set(own), .. } => {
                    edge(Label::Unary(address(own)), vec![*var], false)
                }
                Factor::Unary { var, values: Unary::Weighted(own), .. } => {
                    edge(Label::Unary(address(own)), vec![*var], false)
                }
                Factor::Rows(rows) => {
                    let weighing = match &rows.weights {
                        Weights::Set => Weighing::Set,
                        Weights::Multiset => Weighing::Multiset,
                        Weights::Each(own) => Weighing::Each(address(own)),
                    };
                    let columns = rows.relation.columns.iter().map(|(var, column)| (column.id, *var));
                    let (ids, vars) = columns.sorted().unzip();
                    edge(Label::Rows(ids, weighing), vars, is_symmetric(cx, rows)?)
                }
            });
        }
        for condition in &term.conditions {
            edges.push(match *condition {
                Condition::Codes(Test::Compare(x, comparison, y)) => {
                    edge(Label::Comparison(comparison as u8), vec![x, y], !Comparison::needs_order(comparison))
                }
                _ => {
                    fixed |= condition.vars();
                    edge(Label::Other(format!("{condition:?}")), vec![], false)
                }
            });
        }
        edges.extend(term.counted.iter().map(|var| edge(Label::Counted, vec![var], false)));
        Ok(Self { edges, fixed })
    }

    /// The factors that are implied by others, if they are sets: those that repeat an earlier one, and those of one
    /// `existential` variable that one of the `others` can stand in for.
    pub fn implied(&self, existential: VarSet, others: VarSet) -> Vec<usize> {
        let all = || self.edges.iter().enumerate();
        let repeats = all().filter(|(at, edge)| self.edges[..*at].contains(edge)).map(|own| own.0).collect_vec();
        let folds = |(var, other): (VarId, VarId)| {
            let own = all().filter(|(_, edge)| edge.vars.contains(&var));
            let is_there = |edge: &Edge| self.edges.contains(&edge.renamed(|own| if own == var { other } else { own }));
            (var != other && own.clone().all(|(_, edge)| is_there(edge))).then(|| own.map(|own| own.0).collect_vec())
        };
        [
            repeats,
            (existential - self.fixed).iter().cartesian_product(others.iter()).find_map(folds).unwrap_or_default(),
        ]
        .concat()
    }

    pub fn are_twins(&self, x: VarId, y: VarId) -> bool {
        let swapped = |var| [(x, y), (y, x)].iter().find(|pair| pair.0 == var).map_or(var, |pair| pair.1);
        !self.fixed.meets(VarSet::of(x).with(y)) && self.renamed(swapped) == self.renamed(|var| var)
    }

    /// Each way in which `vars` can change places, as the new position of each. With too many, only the one that moves none.
    pub fn symmetries(&self, vars: VarSet) -> Vec<Vec<usize>> {
        let (vars, edges) = (vars.iter().collect_vec(), self.renamed(|var| var));
        let holds = |places: &Vec<usize>| {
            let new = |var| vars.iter().position(|&own| own == var).map_or(var, |at| vars[places[at]]);
            self.fixed.iter().all(|var| new(var) == var)
                && edges.iter().all(|edge| edges.binary_search(&edge.renamed(new)).is_ok())
                && self.renamed(new) == edges
        };
        let tried = if vars.len() <= MAX_PERMUTED { usize::MAX } else { 1 };
        (0..vars.len()).permutations(vars.len()).take(tried).filter(holds).collect()
    }

    /// Equal only for terms that are isomorphic, and for most of those that are.
    pub fn signature(&self) -> Vec<Edge> {
        let vars: VarSet = self.edges.iter().flat_map(|edge| edge.vars.iter().copied()).collect();
        let (movable, colours) = (vars - self.fixed, self.colours(vars));
        let sorted = movable.iter().sorted_by_key(|var| colours[var.0]).collect_vec();
        let classes = sorted.chunk_by(|x, y| colours[x.0] == colours[y.0]);
        let orders = classes.map(|class| class.iter().permutations(class.len()).take(MAX_ORDERS).collect_vec());
        // New numbers start beyond all old ones, and so never meet those of the fixed variables.
        let signature = |order: Vec<&VarId>| {
            self.renamed(|var| order.iter().position(|own| **own == var).map_or(var, |at| VarId(usize::MAX - at)))
        };
        let all = orders.multi_cartesian_product().take(MAX_ORDERS).map(|parts| signature(parts.concat()));
        all.min().unwrap_or_else(|| signature(vec![]))
    }

    /// For each variable, a hash of what lies within a few steps of it.
    fn colours(&self, vars: VarSet) -> Vec<u64> {
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let start = |var: usize| if self.fixed.contains(VarId(var)) { var as u64 + 1 } else { 0 };
        let mut colours = (0..=vars.iter().last().map_or(0, |var| var.0)).map(start).collect_vec();
        for _ in 0..3 {
            let before = colours.clone();
            for edge in &self.edges {
                let place = |at: usize| if edge.is_symmetric { 0 } else { at };
                let members = edge.vars.iter().enumerate().map(|(at, var)| hasher.hash_one((place(at), before[var.0])));
                let whole = (&edge.label, members.fold(0, u64::wrapping_add));
                for (at, var) in edge.vars.iter().enumerate() {
                    colours[var.0] = colours[var.0].wrapping_add(hasher.hash_one((whole, place(at))));
                }
            }
        }
        colours
    }

    fn renamed(&self, new: impl Fn(VarId) -> VarId) -> Vec<Edge> {
        self.edges.iter().map(|edge| edge.renamed(&new)).sorted().collect()
    }
}

/// Whether `rows` are a set of pairs that has each in both orders.
pub fn is_symmetric<W>(cx: &Context, rows: &Rows<W>) -> Result<bool> {
    match (&rows.weights, &rows.relation.columns[..]) {
        (Weights::Set, [(_, first), (_, second)]) => first.is_symmetric_with(cx, second),
        _ => Ok(false),
    }
}

fn address<T>(shared: &Arc<T>) -> usize {
    Arc::as_ptr(shared).addr()
}
