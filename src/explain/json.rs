//! A query and its decomposition as JSON.

use serde_json::{Value, json};
use sharpcq_core::query::Role;

use super::picture::{Picture, names};
use crate::plan::Task;

pub fn json(task: &Task, picture: &Picture) -> Value {
    let query = picture.query;
    let atoms = task.written.atoms.iter().map(|atom| {
        json!({ "name": atom.name, "variables": names(query, atom.vars()), "in_core": !task.dropped.contains(&atom.name) })
    });
    // Bags are listed flat, since readers of JSON limit how deep it may nest.
    let bags = picture.decomposition.bags.iter().map(|bag| {
        json!({
            "variables": names(query, bag.vars),
            "cover": picture.cover(bag),
            "joins": picture.enforced(bag),
            "children": bag.children.iter().map(|child| child.0).collect::<Vec<_>>(),
        })
    });
    json!({
        "atoms": atoms.collect::<Vec<_>>(),
        "predicates": query.predicates.iter().map(|predicate| &predicate.name).collect::<Vec<_>>(),
        "sorted": picture.comparisons().0,
        "free": names(query, query.free()),
        "group": names(query, query.with_role(Role::Group)),
        "promoted": names(query, picture.promoted),
        "frontiers": picture.frontiers().into_iter().map(|frontier| names(query, frontier)).collect::<Vec<_>>(),
        "width": picture.width(),
        "root": picture.decomposition.root().0,
        "bags": bags.collect::<Vec<_>>(),
    })
}
