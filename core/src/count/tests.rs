//! The engine alone against nested loops. Without SQL to plan, this gets through far more shapes than other tests.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use itertools::Itertools;

use super::solve::{Input, Options, PlanKind, count};
use crate::data::{Buffer, Chunk, Column, Context, Count, Extreme, NULL, Nulls, Relation, Unlimited, Weight};
use crate::decompose::Limits;
use crate::query::examples;
use crate::query::{Comparison, Condition, ExprId, Measure, Predicate, Query, Role, Test, VarId};

const DOMAIN: usize = 5;

type Tuples = Vec<Vec<u32>>;
type Groups = BTreeMap<Vec<u32>, u64>;

fn random_query(random: &mut Rng) -> Query {
    // Each atom hangs on an earlier variable, and brings new ones or closes a cycle.
    let (atoms, cycles, mut vars) = (random.usize(2..7), random.usize(1..8), 1);
    let atom = |_| {
        let anchor = random.usize(..vars);
        let others = (0..[0, 1, 1, 1, 1, 1, 2, 2, 3][random.usize(..9)]).map(|_| {
            let is_new = vars < 8 && random.usize(..=cycles) > 0;
            vars += usize::from(is_new);
            if is_new { vars - 1 } else { random.usize(..vars) }
        });
        format!("r {anchor} {}", others.format(" "))
    };
    let mut query = examples::parse("", &(0..atoms).map(atom).join(","));
    for variable in &mut query.variables {
        variable.role = [Role::Existential, Role::Counted][random.usize(..2)];
        variable.role = if random.usize(..7) == 0 { Role::Group } else { variable.role };
        variable.not_null = random.bool();
    }
    let free = query.free();
    query.atoms.iter_mut().for_each(|atom| atom.weighted = atom.vars().is_subset(free) && random.bool());
    for _ in 0..random.usize(..4).saturating_sub(1) {
        let [left, right] = [(); 2].map(|()| VarId(random.usize(..query.variables.len())));
        let condition = match [Comparison::NotEqual, Comparison::Less, Comparison::Distinct].get(random.usize(..4)) {
            Some(&comparison) => Condition::Codes(Test::Compare(left, comparison, right)),
            None => Condition::Batch(ExprId(0), vec![left, right]),
        };
        query.predicates.push(Predicate { name: String::new(), condition });
    }
    query
}

/// Atoms that share a few keys, and otherwise have variables of their own that are compared.
fn random_ordered_query(random: &mut Rng) -> Query {
    let (keys, mut own) = (random.usize(..4), 0);
    let atom = |_| {
        let shared = (0..keys).filter(|_| random.u8(..5) < 3).map(|key| format!("k{key}")).collect_vec();
        let private = (0..random.usize(..4).max(usize::from(shared.is_empty()))).map(|_| {
            own += 1;
            format!("v{own}")
        });
        format!("r {} {}", shared.join(" "), private.format(" "))
    };
    let mut query = examples::parse("", &(0..[2, 2, 3, 3, 4][keys + 1]).map(atom).join(","));
    let (counted, grouped) = (random.u8(..=4), random.u8(..3));
    for variable in &mut query.variables {
        variable.role = if random.u8(..4) < counted { Role::Counted } else { Role::Existential };
        variable.role = if random.u8(..8) < grouped { Role::Group } else { variable.role };
        variable.not_null = random.u8(..4) == 0;
    }
    let free = query.free();
    query.atoms.iter_mut().for_each(|atom| atom.weighted = atom.vars().is_subset(free) && random.bool());
    let mut ends = [VarId(0); 2];
    for position in 0..random.usize(1..5) {
        // An end that stays makes a band or a chain.
        for end in ends.iter_mut() {
            if position == 0 || random.u8(..3) > 0 {
                *end = VarId(random.usize(..query.variables.len()));
            }
        }
        ends.reverse();
        let compare = Test::Compare(ends[0], [Comparison::Less, Comparison::LessOrEqual][random.usize(..2)], ends[1]);
        let nulls = ends.into_iter().filter(|_| random.u8(..6) == 0).map(Test::Null);
        let condition = Condition::Codes(Test::Any(nulls.chain([compare]).collect()));
        query.predicates.push(Predicate { name: String::new(), condition });
    }
    query
}

/// Two variables that one atom relates, or two through a key, and some atoms of a single variable.
fn random_pairs_query(random: &mut Rng) -> Query {
    let (pairs, vars) = [("r x y", "xy"), ("r k x, r k y", "xyk"), ("r x k, r k y", "xyk")][random.usize(..3)];
    let singles = vars.chars().filter(|_| random.u8(..3) == 0).map(|var| format!(", r {var}"));
    let mut query = examples::parse("", &format!("{pairs}{}", singles.format("")));
    for variable in &mut query.variables {
        let is_key = variable.name == "k";
        variable.role = if is_key { Role::Existential } else { [Role::Counted, Role::Group][random.usize(..2)] };
        variable.not_null = random.bool();
    }
    let free = query.free();
    query.atoms.iter_mut().for_each(|atom| atom.weighted = atom.vars().is_subset(free) && random.u8(..3) == 0);
    query
}

/// Edges between three to five vertices, which may differ or be in order.
fn random_pattern(random: &mut Rng) -> Query {
    let (vertices, density, order) = (random.usize(3..6), random.u8(..6), random.u8(..6));
    let pairs = (0..vertices).tuple_combinations().collect_vec();
    let is_star = random.bool();
    let edges = pairs.iter().filter(|&&(x, y)| (if is_star { x == 0 } else { x + 1 == y }) || random.u8(..4) < density);
    let edges = edges.collect_vec().into_iter().map(|&(x, y)| if random.u8(..8) == 0 { (y, x) } else { (x, y) });
    let mut query = examples::parse("", &edges.map(|(x, y)| format!("r {x} {y}")).join(","));
    for variable in &mut query.variables {
        variable.role = *[Role::Existential, Role::Group].get(random.usize(..10)).unwrap_or(&Role::Counted);
        variable.not_null = order == 1;
    }
    let (free, weighted) = (query.free(), random.bool());
    query.atoms.iter_mut().for_each(|atom| atom.weighted = atom.vars().is_subset(free) && weighted);
    let (first, share) = (random.usize(..3), random.u8(..5));
    for (x, y) in pairs {
        let comparison = match () {
            () if order < 3 && x >= first && x + 1 == y => Comparison::Less,
            () if random.u8(..4) >= share || order == 0 => continue,
            () => [Comparison::Distinct, Comparison::NotEqual][usize::from(random.u8(..9) > 0)],
        };
        let condition = Condition::Codes(Test::Compare(VarId(x), comparison, VarId(y)));
        query.predicates.push(Predicate { name: String::new(), condition });
    }
    query
}

/// A cycle whose vertices mostly differ, and which may be written to start at its least one, and in one direction.
fn random_cycle(random: &mut Rng) -> Query {
    let (vertices, spelling) = (random.usize(3..6), random.u8(..4));
    let edges = (0..vertices).map(|x| (x, (x + 1) % vertices)).collect_vec();
    let edges = edges.into_iter().map(|(x, y)| if x > 0 && random.u8(..8) == 0 { (y, x) } else { (x, y) });
    let mut query = examples::parse("", &edges.map(|(x, y)| format!("r {x} {y}")).join(","));
    let (not_null, weighted) = (random.u8(..4) > 0, random.bool());
    for variable in &mut query.variables {
        variable.role = *[Role::Existential, Role::Group].get(random.usize(..40)).unwrap_or(&Role::Counted);
        variable.not_null = not_null;
    }
    let free = query.free();
    query.atoms.iter_mut().for_each(|atom| atom.weighted = atom.vars().is_subset(free) && weighted);
    for (x, y) in (0..vertices).tuple_combinations() {
        let comparison = match (x, y) {
            _ if random.u8(..25) == 0 => continue,
            (0, _) if spelling & 1 > 0 => Comparison::Less,
            (1, _) if spelling & 2 > 0 && y + 1 == vertices => Comparison::Less,
            _ if x + 1 == y && random.bool() => continue,
            _ => [Comparison::Distinct, Comparison::NotEqual][usize::from(random.u8(..4) > 0)],
        };
        let condition = Condition::Codes(Test::Compare(VarId(x), comparison, VarId(y)));
        query.predicates.push(Predicate { name: String::new(), condition });
    }
    query
}

/// With or without NULLs, loops, duplicates and one-way edges.
fn random_graph(random: &mut Rng) -> Tuples {
    let [nulls, loops, duplicates, one_way] = [(); 4].map(|()| random.u8(..4) == 0);
    let pairs =
        (u32::from(!nulls)..DOMAIN as u32).flat_map(|x| (x + u32::from(!loops)..DOMAIN as u32).map(move |y| (x, y)));
    let mut edges =
        pairs.filter(|_| random.u8(..5) > 0).flat_map(|(x, y)| [vec![x, y], vec![y, x]]).unique().collect_vec();
    random.shuffle(&mut edges);
    edges.truncate(edges.len().saturating_sub(usize::from(one_way)));
    edges.extend(edges.first().filter(|_| duplicates).cloned());
    edges
}

/// In some tables the first column fixes the second.
fn random_table(random: &mut Rng, arity: usize, rows: usize) -> Tuples {
    let (values, keyed) = (random.u32(2..=DOMAIN as u32), arity > 1 && random.usize(..3) == 0);
    let mut table: Tuples =
        (0..random.usize(2..rows)).map(|_| (0..arity).map(|_| random.u32(..values)).collect()).collect();
    table.iter_mut().filter(|_| keyed).for_each(|row| row[1] = row[0] / 2);
    table
}

/// The predicate that the host decides.
fn passes(left: u32, right: u32) -> bool {
    !(left + 2 * right).is_multiple_of(3)
}

/// The count of each group, or one more than the greatest code of the measured variable.
fn nested_loops(query: &Query, tables: &[Tuples]) -> Groups {
    let mut bindings = BTreeMap::from([(vec![None; query.variables.len()], 1)]);
    for (atom, table) in query.atoms.iter().zip(tables) {
        let rows = if atom.weighted { table.iter().collect_vec() } else { table.iter().unique().collect() };
        for ((mut values, weight), row) in std::mem::take(&mut bindings).into_iter().cartesian_product(rows) {
            if atom.terms.iter().zip(row).all(|(term, code)| values[term.var].get_or_insert(*code) == code) {
                *bindings.entry(values).or_default() += weight;
            }
        }
    }
    let mut answers = BTreeSet::new();
    for (values, weight) in bindings {
        let code = |var: VarId| values[var].unwrap();
        let holds = |predicate: &Predicate| match &predicate.condition {
            Condition::Codes(test) => test.holds(&code),
            Condition::Batch(_, args) => passes(code(args[0]), code(args[1])),
        };
        let has_null = query.vars().iter().any(|var| query.variables[var].not_null && code(var) == NULL);
        if !has_null && query.predicates.iter().all(holds) {
            let with = |role| query.with_role(role).iter().map(code).collect_vec();
            let weight = query.measure.var().map_or(weight, |var| u64::from(code(var)) + 1);
            answers.insert((with(Role::Group), with(Role::Counted), weight));
        }
    }
    let groups = answers.into_iter().map(|(group, _, weight)| (group, weight)).into_grouping_map();
    if query.measure == Measure::Count { groups.sum() } else { groups.max() }.into_iter().collect()
}

/// The weight of each group, as a number.
fn engine<W: Weight>(
    query: &Query,
    tables: &[Tuples],
    kind: PlanKind,
    (weights, number): (&[W], fn(W) -> u64),
) -> Groups {
    let cx = Context::new(Arc::new(Unlimited), 1);
    // Atoms of the same table share its columns.
    let mut known = BTreeMap::new();
    let relations = query.atoms.iter().zip(tables).map(|(atom, table)| {
        let columns = atom.terms.iter().map(|term| {
            let column = known.entry((table, term.column)).or_insert_with(|| {
                let codes = Buffer::collect(&cx, table.iter().map(|row| row[term.column])).unwrap();
                let nullable = codes.contains(&NULL);
                Column::new(codes, DOMAIN, Nulls::possible_if(nullable))
            });
            (term.var, Arc::clone(column))
        });
        Relation { columns: columns.collect(), len: table.len() }
    });
    let evaluator =
        &|_, _: &[VarId], args: &[&[u32]]| Ok(args[0].iter().zip(args[1]).map(|(&a, &b)| passes(a, b)).collect());
    let options = Options { kind, limits: Limits { max_width: 16, max_degree: 1 + tables[0].len() % 5 } };
    let groups = Mutex::new(Groups::new());
    let sink = |chunk: &Chunk<W>| {
        for (row, &weight) in chunk.weights.iter().enumerate() {
            let group = chunk.columns.iter().map(|codes| codes[row]).collect();
            assert_eq!(groups.lock().unwrap().insert(group, number(weight)), None, "a group comes once");
        }
        Ok(())
    };
    let weights = Arc::new(Buffer::collect(&cx, weights.iter().copied()).unwrap());
    let weights = query.measure.var().map(|var| (var, weights)).into_iter().collect();
    let (tables, progress) = (&relations.collect_vec(), &|share| assert!((0.0..=1.0).contains(&share)));
    count(&cx, &Input { query, tables, weights, row_weights: vec![], evaluator, progress, options }, &sink).unwrap();
    groups.into_inner().unwrap()
}

/// A table of its own for each atom.
fn unrelated(rows: usize) -> impl Fn(&mut Rng, &Query) -> Vec<Tuples> {
    move |random, query| query.atoms.iter().map(|atom| random_table(random, atom.terms.len(), rows)).collect()
}

/// Mostly one graph for all atoms.
fn graphs(random: &mut Rng, query: &Query) -> Vec<Tuples> {
    let (graphs, mixed) = ([(); 2].map(|()| random_graph(random)), random.u8(..4) == 0);
    query.atoms.iter().map(|_| graphs[usize::from(mixed && random.bool())].clone()).collect()
}

fn check(seeds: u64, generate: fn(&mut Rng) -> Query, fill: impl Fn(&mut Rng, &Query) -> Vec<Tuples>) {
    let seeds = std::env::var("SHARPCQ_ENGINE_SEEDS").map_or(seeds, |seeds| seeds.parse().unwrap());
    let ranks = (1..=DOMAIN as u32).map(Extreme).collect_vec();
    for seed in 0..seeds {
        let mut random = Rng::with_seed(seed);
        let mut query = generate(&mut random);
        let tables = fill(&mut random, &query);
        if seed % 5 == 0 {
            query.measure = Measure::Max(VarId(random.usize(..query.variables.len())));
            query.atoms.iter_mut().for_each(|atom| atom.weighted = false);
        }
        let expected = nested_loops(&query, &tables);
        for kind in [PlanKind::Cheapest, PlanKind::Structural, PlanKind::Hybrid] {
            let found = match query.measure {
                Measure::Count => engine::<Count>(&query, &tables, kind, (&[], |count| count.0)),
                _ => engine(&query, &tables, kind, (&ranks, |rank| rank.0.into())),
            };
            assert_eq!(found, expected, "seed {seed}, {kind:?}: {query:?}");
        }
    }
}

#[test]
fn every_kind_of_plan_agrees_with_nested_loops() {
    check(3_000, random_query, unrelated(16));
}

#[test]
fn eliminating_comparisons_agrees_with_nested_loops() {
    check(3_000, random_ordered_query, unrelated(9));
}

#[test]
fn distinct_pairs_agree_with_nested_loops() {
    check(3_000, random_pairs_query, unrelated(50));
}

#[test]
fn patterns_agree_with_nested_loops() {
    check(800, random_pattern, graphs);
}

#[test]
fn cycles_agree_with_nested_loops() {
    check(600, random_cycle, graphs);
}
