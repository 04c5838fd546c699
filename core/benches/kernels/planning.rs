//! The searches of the planner, on the paper's queries and on joins of 64 atoms.

use std::convert::Infallible;
use std::hint::black_box;

use criterion::Criterion;
use itertools::Itertools;
use sharpcq_core::decompose::{self, Degree, Limits, Statistics};
use sharpcq_core::query::examples::{biclique, comb, ladder, parse, q0, q1};
use sharpcq_core::query::{Budget, Query};

const ATOMS: usize = 64;
/// As many steps as the recogniser allows.
const CORE_BUDGET: usize = 300_000;
/// What every measurement of a degree is taken to find.
const DEGREE: Degree = Degree { max: 3, mean: 2.0, sets_per_witness: 10.0 };

pub fn benchmarks(criterion: &mut Criterion) {
    let queries = [
        ("q0", q0()),
        ("q1", q1()),
        ("ladder_5", ladder(5)),
        ("biclique_4", biclique(4)),
        ("comb_10", comb(10)),
        ("path_64", graph((0..).map(|vertex| (vertex, vertex + 1)))),
        ("star_64", graph((1..).map(|leaf| (leaf, 0)))),
        ("grid_64", graph(grid(6))),
        ("clique_64", graph((1..).flat_map(|dst| (0..dst).map(move |src| (src, dst))))),
    ];
    for (name, query) in &queries {
        criterion.bench_function(&format!("planner/core/{name}"), |bencher| {
            bencher.iter(|| black_box(query).core(&mut Budget::new(CORE_BUDGET)));
        });
        // Of the query as written, since the core of some leaves nothing to search.
        let graph = query.hypergraph();
        let statistics = Statistics::uniform(&graph);
        criterion.bench_function(&format!("planner/structural/{name}"), |bencher| {
            bencher.iter(|| decompose::structural(black_box(&graph), &statistics, Limits::DEFAULT));
        });
        if !graph.free().is_empty() {
            criterion.bench_function(&format!("planner/hybrid/{name}"), |bencher| {
                let measure = |_, _, _| Ok::<_, Infallible>(DEGREE);
                bencher.iter(|| decompose::hybrid(black_box(&graph), &statistics, Limits::DEFAULT, measure));
            });
        }
    }
}

/// An atom of one relation for each of the first edges. The first vertex and the highest are free.
fn graph(edges: impl Iterator<Item = (usize, usize)>) -> Query {
    let edges = edges.take(ATOMS).collect_vec();
    let highest = edges.iter().map(|&(src, dst)| src.max(dst)).max().unwrap_or(0);
    parse(&format!("X{} X{highest}", edges[0].0), &edges.iter().map(|(src, dst)| format!("r X{src} X{dst}")).join(","))
}

/// The edges of a grid with rows of `width` vertices, row by row without end.
fn grid(width: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..).flat_map(move |vertex: usize| {
        let left = (!vertex.is_multiple_of(width)).then(|| (vertex - 1, vertex));
        left.into_iter().chain(vertex.checked_sub(width).map(|above| (above, vertex)))
    })
}
