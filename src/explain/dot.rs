//! The hypergraph of a query beside its decomposition, for Graphviz.

use itertools::Itertools;
use sharpcq_core::query::VarSet;

use super::picture::{Picture, braced};
use crate::plan::Task;

const FREE: &str = "#cfe3f7";
const PROMOTED: &str = "#fbe7b5";
const FRONTIER: &str = "#c2410c";
const DROPPED: &str = "#a3a3a3";

/// A string that Graphviz shows as it is.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;").replace('\n', "\\n"))
}

pub fn dot(task: &Task, picture: &Picture) -> String {
    let (query, written) = (picture.query, &task.written);
    let mut lines = vec![
        "graph sharpcq {".to_string(),
        "graph [fontname=Helvetica, fontsize=12, nodesep=0.25, ranksep=0.45];".into(),
        "node [fontname=Helvetica, fontsize=11, height=0.3];".into(),
        "subgraph cluster_query {".into(),
        format!(
            "label={}; color=gray;",
            quoted("hypergraph: free variables blue, promoted yellow, frontiers orange, dropped atoms grey")
        ),
    ];
    for var in written.vars().iter() {
        let fill = if query.free().contains(var) {
            FREE
        } else if picture.promoted.contains(var) {
            PROMOTED
        } else {
            "white"
        };
        let ink = if query.vars().contains(var) { "black" } else { DROPPED };
        let label = quoted(&written.variables[var].name);
        lines.push(format!(
            "v{} [label={label}, style=filled, fillcolor=\"{fill}\", color=\"{ink}\", fontcolor=\"{ink}\"];",
            var.0
        ));
    }
    let added = query.atoms.iter().filter(|atom| written.atoms.iter().all(|own| own.table != atom.table));
    let atoms = written.atoms.iter().chain(added).map(|atom| {
        let kept = query.atoms.iter().any(|own| own.table == atom.table);
        (atom.name.as_str(), atom.vars(), "box", if kept { "black" } else { DROPPED })
    });
    let predicates =
        query.predicates.iter().map(|predicate| (predicate.name.as_str(), predicate.vars(), "plaintext", "black"));
    let frontiers = picture.frontiers().into_iter().map(|frontier| ("frontier", frontier, "plaintext", FRONTIER));
    for (edge, (name, vars, shape, ink)) in atoms.chain(predicates).chain(frontiers).enumerate() {
        lines.push(format!("e{edge} [label={}, shape={shape}, color=\"{ink}\", fontcolor=\"{ink}\"];", quoted(name)));
        // Free variables go above their atoms, existential ones below, and frontiers on top.
        let above = if ink == FRONTIER { VarSet::EMPTY } else { query.free() };
        let style = format!("[color=\"{ink}\", style={}]", if ink == FRONTIER { "bold" } else { "solid" });
        lines.extend(vars.iter().map(|var| match above.contains(var) {
            true => format!("v{} -- e{edge} {style};", var.0),
            false => format!("e{edge} -- v{} {style};", var.0),
        }));
    }
    lines.extend(["}".into(), "subgraph cluster_decomposition {".into()]);
    lines.push(format!("label=\"decomposition: width {}\"; color=gray;", picture.width()));
    for (id, bag) in picture.decomposition.bags.iter().enumerate() {
        let label =
            quoted(&format!("{}\ncovered by {}", braced(query, bag.vars), picture.cover(bag).iter().join(", ")));
        lines.push(format!("b{id} [label={label}, shape=box, style=rounded];"));
        lines.extend(bag.children.iter().map(|child| format!("b{id} -- b{};", child.0)));
    }
    lines.extend(["}".into(), "}".into()]);
    lines.join("\n")
}
