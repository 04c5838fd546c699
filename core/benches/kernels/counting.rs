//! The kernels, each reached through `count::count` with a query whose time it dominates.
//!
//! Inputs are dense codes already, and there is one thread. Columns cache their indexes, so each iteration gets new
//! ones and the time includes building them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use criterion::{BatchSize, Criterion, SamplingMode, Throughput};
use fastrand::Rng;
use sharpcq_core::count::{self, Input, Options, PlanKind};
use sharpcq_core::data::{Buffer, Chunk, Column, Context, Count, NULL, Nulls, Relation, Unlimited};
use sharpcq_core::decompose::Limits;
use sharpcq_core::query::examples::parse;
use sharpcq_core::query::{Comparison, Condition, Predicate, Query, Role, Test, VarId};
use sharpcq_core::skew::Keys;

/// A debug build only checks that the benchmarks run.
const SHRINK: usize = if cfg!(debug_assertions) { 100 } else { 1 };

/// Keys, and the number of keys that there could be.
type Values = (Vec<u32>, usize);
/// Binary relations by name.
type Tables = HashMap<&'static str, [Values; 2]>;

pub fn benchmarks(criterion: &mut Criterion) {
    let (tables, cx) = (tables(), Context::new(Arc::new(Unlimited), 1));
    let cases = [
        ("index", parse("A B", "sparse A B")),
        ("semi_joins", parse("A", "sparse A B, sparse B C, sparse C D")),
        ("weighted_path", weighted(parse("A B C D E", "sparse A B, sparse B C, sparse C D, sparse D E"))),
        ("triangles", parse("A B C", "sparse A B, sparse B C, sparse A C")),
        ("first_witness", parse("A", "dense A B, dense A C, dense A D, dense B C, dense B D, dense C D")),
        ("sparse_reach", parse("A C", "sparse A B, sparse B C")),
        ("dense_reach", parse("A E", "dense A B, dense B C, dense C D, dense D E")),
        ("grouped_reach", grouped_by_first(parse("A C", "sparse A B, sparse B C"))),
        ("degree_1", parse("A B C", "owner A U, owner B U, owner C U")),
        ("witness_sets", parse("A B C", "tags A T, tags B T, tags C T")),
        ("prefix_sums", ascending(parse("K A B C", "sparse K A, sparse K B, sparse K C"), 2)),
    ];
    let mut group = criterion.benchmark_group("kernels");
    group.sampling_mode(SamplingMode::Flat);
    for (name, query) in &cases {
        let rows = query.atoms.iter().map(|atom| tables[atom.name.as_str()][0].0.len() as u64);
        group.throughput(Throughput::Elements(rows.sum()));
        group.bench_function(*name, |bencher| {
            let count = |relations: Vec<Relation>| count(&cx, query, &relations);
            bencher.iter_batched(|| relations(&cx, query, &tables), count, BatchSize::PerIteration);
        });
    }
    group.finish();
}

fn tables() -> Tables {
    let rng = &mut Rng::with_seed(1);
    let mut graph = |vertices: usize, edges: usize| {
        let keys = Keys::new(vertices / SHRINK, rng);
        [(); 2].map(|()| (keys.draw(edges / SHRINK, rng), keys.count()))
    };
    let (sparse, dense) = (graph(50_000, 400_000), graph(3_000, 60_000));
    let mut tagged = |owners: usize, keys: usize, degree| {
        let [owner, key] = Keys::new(keys, rng).tag(owners / SHRINK, degree, rng);
        [(owner, owners / SHRINK), (key, keys)]
    };
    let (owner, tags) = (tagged(400_000, 50_000, 1), tagged(50_000, 24, 3));
    HashMap::from([("sparse", sparse), ("dense", dense), ("owner", owner), ("tags", tags)])
}

/// As for `COUNT(*)`: duplicate rows count.
fn weighted(mut query: Query) -> Query {
    query.atoms.iter_mut().for_each(|atom| atom.weighted = true);
    query
}

/// With `A < B`, `B < C` and so on, `steps` times.
fn ascending(mut query: Query, steps: usize) -> Query {
    let var = |name: u8| VarId(query.variables.iter().position(|own| own.name.as_bytes() == [name]).unwrap());
    for lesser in (b'A'..).take(steps) {
        let condition = Condition::Codes(Test::Compare(var(lesser), Comparison::Less, var(lesser + 1)));
        query.predicates.push(Predicate { name: String::new(), condition });
    }
    query
}

fn grouped_by_first(mut query: Query) -> Query {
    query.variables[0].role = Role::Group;
    query
}

/// The rows of each atom. Atoms over the same table share its columns, as they do in the operator.
fn relations(cx: &Context, query: &Query, tables: &Tables) -> Vec<Relation> {
    let encode = |(keys, count): &Values| {
        let codes = Buffer::collect(cx, keys.iter().map(|key| NULL + 1 + key)).expect("memory is unlimited");
        Column::new(codes, count + 1, Nulls::Absent)
    };
    let mut encoded = HashMap::new();
    let relations = query.atoms.iter().map(|atom| {
        let table = &tables[atom.name.as_str()];
        let columns = encoded.entry(&atom.name).or_insert_with(|| table.each_ref().map(encode));
        let columns = atom.terms.iter().map(|term| (term.var, Arc::clone(&columns[term.column.0])));
        Relation { columns: columns.collect(), len: table[0].0.len() }
    });
    relations.collect()
}

/// The answers of all groups together.
fn count(cx: &Context, query: &Query, tables: &[Relation]) -> u64 {
    let input = Input::<Count> {
        row_weights: vec![],
        progress: &|_| {},
        query,
        tables,
        weights: vec![],
        evaluator: &|_, _, _| unreachable!("the predicates are on codes"),
        options: Options { kind: PlanKind::Cheapest, limits: Limits::DEFAULT },
    };
    let answers = AtomicU64::new(0);
    let sink = |chunk: &Chunk<Count>| {
        answers.fetch_add(chunk.weights.iter().map(|count| count.0).sum(), Ordering::Relaxed);
        Ok(())
    };
    count::count(cx, &input, &sink).expect("nothing limits or cancels the count");
    let answers = answers.into_inner();
    assert!(answers > 0, "a query without answers would not reach its kernel");
    answers
}
