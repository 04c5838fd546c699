use itertools::Itertools;

use super::*;
use crate::query::examples::{biclique, comb, ladder, names, parse, q0, q1};
use crate::query::{AtomId, Budget, Hypergraph, Query, VarSet};

fn widths(query: &Query) -> Widths {
    Widths::new(query, &query.core(&mut Budget::new(1_000_000)))
}

fn proven<T>(value: T) -> Width<T> {
    Width { value, proven: true }
}

#[test]
fn widths_of_the_papers_examples() {
    assert_eq!(widths(&q0()).sharp, proven(2));
    assert_eq!(widths(&q1()).sharp, proven(2));
    assert_eq!((widths(&ladder(5)).hypertree, widths(&ladder(5)).sharp), (proven(2), proven(1)));
    assert_eq!((widths(&biclique(3)).hypertree, widths(&biclique(3)).sharp), (proven(3), proven(1)));
    assert_eq!((widths(&comb(10)).hypertree, widths(&comb(10)).sharp), (proven(1), proven(11)));
}

#[test]
fn a_triangle_has_fractional_width_one_and_a_half() {
    let triangle = widths(&parse("A B C", "r A B, s B C, t A C"));
    assert_eq!((triangle.sharp, triangle.fractional), (proven(2), proven(1.5)));
}

#[test]
fn the_search_agrees_with_trying_every_order() {
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..150 {
        let mut atom = |i| format!("r{i} {}", (0..random.usize(2..4)).map(|_| random.char('A'..='F')).join(" "));
        let atoms = (0..7).map(&mut atom).join(",");
        let graph = parse(&('A'..='F').filter(|_| random.bool()).join(" "), &atoms).full_hypergraph();
        let vars: Vec<_> = graph.vars().iter().collect();
        let orders = vars.iter().copied().permutations(vars.len()).filter(|o| o.is_sorted_by_key(|&v| graph.role(v)));
        let least = orders.map(|order| Decomposition::from_order(&graph, &order).width(&graph)).min();
        assert_eq!(Some(sharp_width(&graph).value), least, "{atoms}");
    }
}

#[test]
fn the_checker_rejects_an_uncovered_frontier() {
    let graph = parse("A C", "r A B, s B C").hypergraph();
    let all_free = graph.promote(graph.existential());
    let plain = structural(&all_free, &Statistics::uniform(&graph), Limits::DEFAULT).decomposition;
    assert_eq!(check::violation(&graph, &plain), Some("each frontier is within a bag"));
}

#[test]
fn no_message_of_a_chain_is_stored() {
    let graph = parse("A F", "r A B, s B C, t C D, u D E, v E F").hypergraph();
    let mut step = &structural(&graph, &Statistics::uniform(&graph), Limits::DEFAULT).root.children[0];
    assert!(matches!(step.method, Method::Join { .. }));
    while let [child] = &step.children[..] {
        assert_eq!(child.method, Method::Streamed);
        step = child;
    }
    assert_eq!(step.atoms.len(), 2);
}

#[test]
fn a_cycle_is_what_no_atom_covers() {
    let is_cyclic = |atoms| parse("", atoms).full_hypergraph().is_cyclic();
    assert!(is_cyclic("r A B, s B C, t C A, u C D"));
    assert!(is_cyclic("r A B, s B C, t C D, u D A"));
    assert!(!is_cyclic("r A B, s B C, t C A, u A B C"));
    assert!(!is_cyclic("r A B, s B C, t B D, u E F"));
}

#[test]
fn a_join_starts_from_its_sparsest_message() {
    // Sales of an order O by a supplier S. The nation A of the order's customer C is compared with that of S, B.
    let query = parse("O S C A B", "sales O S, orders O C, customers C A, suppliers S B");
    let var = |name| query.vars().iter().find(|&var| query.variables[var].name == name).unwrap();
    let graph = Hypergraph { predicates: vec![VarSet::of(var("A")).with(var("B"))], ..query.hypergraph() };
    let mut statistics = Statistics::from_rows(&graph, &[6_000_000, 1_500_000, 100_000, 10_000].map(Some));
    for (name, distinct) in [("O", 1.5e6), ("S", 1e4), ("C", 1e5), ("A", 25.0), ("B", 25.0)] {
        statistics.distinct[var(name)] = distinct;
    }
    for order in [["B", "C", "O", "S", "A"], ["B", "C", "S", "O", "A"]] {
        let root = Step::schedule(&graph, &Decomposition::from_order(&graph, &order.map(var)), &statistics);
        let messages = root.children[0].children.iter().map(|child| child.output.without(var("A")));
        assert!(messages.eq(["O", "S"].map(|name| VarSet::of(var(name)))), "{root:?}");
    }
}

#[test]
fn a_wider_bag_lowers_the_degree() {
    // Each of X, Y and Z leaves W open, but any two together fix it.
    let query = parse("X Y Z", "r X W, s Y W, t Z W");
    let mut measure = |view: &[AtomId], _, _| Some(if view.len() == 2 { 1 } else { 9 });
    let narrow = hybrid_width(&query.hypergraph(), 9, &mut measure);
    assert_eq!((narrow.width, narrow.degree), (proven(1), proven(9)));
    let wide = hybrid_width(&query.hypergraph(), 8, &mut measure);
    assert_eq!((wide.width, wide.degree, names(&query, wide.promoted)), (proven(2), proven(1), "W".into()));
}

#[test]
fn a_search_that_is_cut_short_says_so_and_still_decomposes() {
    let cell = |x: usize, y: usize| format!("t{x}_{y} H{x}_{y} H{}_{y} V{x}_{y} V{x}_{}", x + 1, y + 1);
    let graph = parse("H1_0", &(0..8).cartesian_product(0..8).map(|(x, y)| cell(x, y)).join(",")).hypergraph();
    let plan = structural(&graph, &Statistics::uniform(&graph), Limits::DEFAULT);
    assert!(plan.cut_short);
    assert_eq!(check::violation(&graph, &plan.decomposition), None);
}
