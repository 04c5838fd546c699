//! Lays out the hypergraph of each counting query beside its decomposition.
//!
//! The hypergraph has four rows: frontiers, free variables, atoms, and the other variables.

use std::io;

use itertools::Itertools;
use serde::Deserialize;
use sharpcq_compare::svg::{document, heading, text};

const CHARACTER: f64 = 6.8;
const LINE: f64 = 15.0;
const GAP: f64 = 14.0;
const ROW: f64 = 72.0;

const INK: &str = "#1f2328";
const FREE: &str = "#cfe3f7";
const PROMOTED: &str = "#fbe7b5";
const FRONTIER: &str = "#c2410c";
const DROPPED: &str = "#b8bec5";
const LEGEND: &str =
    "Free variables are blue, promoted ones yellow, frontiers orange, and atoms that the core drops grey.";

/// The column `json` of `sharpcq_explain`.
#[derive(Deserialize)]
struct Plan {
    atoms: Vec<Atom>,
    free: Vec<String>,
    promoted: Vec<String>,
    frontiers: Vec<Vec<String>>,
    width: usize,
    /// Children come before their parents.
    bags: Vec<Bag>,
}

#[derive(Deserialize)]
struct Atom {
    name: String,
    variables: Vec<String>,
    in_core: bool,
}

#[derive(Deserialize)]
struct Bag {
    variables: Vec<String>,
    cover: Vec<String>,
    joins: Vec<String>,
    children: Vec<usize>,
}

/// A box of text, by its centre.
struct Node {
    lines: Vec<String>,
    x: f64,
    y: f64,
    ink: &'static str,
    fill: &'static str,
    radius: f64,
}

#[derive(Default)]
struct Diagram {
    nodes: Vec<Node>,
    /// From the upper node to the lower, with their colours.
    edges: Vec<(usize, usize, &'static str)>,
}

/// A picture of plans, each given by a title and its JSON.
pub fn svg<'a>(plans: impl Iterator<Item = (&'a str, &'a str)>) -> io::Result<String> {
    let (mut parts, mut width, mut top) = (vec![text(GAP, 20.0, "start", LEGEND)], length(LEGEND), 30.0);
    for (title, json) in plans {
        let plan: Plan = serde_json::from_str(json)?;
        let title = format!("{title}, width {}", plan.width);
        parts.push(heading(GAP, top + 20.0, &title));
        let (mut left, mut height) = (GAP, 0.0_f64);
        for diagram in [hypergraph(&plan), tree(&plan.bags)] {
            parts.extend(diagram.draw(left, top + 64.0));
            left += diagram.nodes.iter().map(|node| node.x + node.width() / 2.0).fold(0.0, f64::max) + 3.0 * GAP;
            height = diagram.nodes.iter().map(|node| node.y + node.height() / 2.0).fold(height, f64::max);
        }
        (width, top) = (width.max(left).max(length(&title)), top + 64.0 + height + GAP);
    }
    Ok(document((width.ceil(), top.ceil()), "Each counting query beside its decomposition", &parts))
}

fn length(words: &str) -> f64 {
    CHARACTER * words.chars().count() as f64 + GAP
}

fn hypergraph(plan: &Plan) -> Diagram {
    let variables = plan.atoms.iter().flat_map(|atom| &atom.variables).chain(&plan.free).unique().collect_vec();
    let (mut diagram, mut rows) = (Diagram::default(), [const { Vec::new() }; 4]);
    for &name in &variables {
        let (is_free, is_kept) =
            (plan.free.contains(name), plan.atoms.iter().any(|own| own.in_core && own.variables.contains(name)));
        let fill = [(is_free, FREE), (plan.promoted.contains(name), PROMOTED)]
            .iter()
            .find(|own| own.0)
            .map_or("#fff", |own| own.1);
        rows[if is_free { 1 } else { 3 }].push(diagram.add(
            vec![name.clone()],
            if is_kept { INK } else { DROPPED },
            fill,
            12.0,
        ));
    }
    let atoms =
        plan.atoms.iter().map(|own| (2, &own.name[..], &own.variables, if own.in_core { INK } else { DROPPED }));
    for (row, name, members, ink) in atoms.chain(plan.frontiers.iter().map(|own| (0, "frontier", own, FRONTIER))) {
        let edge = diagram.add(vec![name.to_owned()], ink, "#fff", 0.0);
        rows[row].push(edge);
        for variable in variables.iter().positions(|own| members.contains(own)) {
            let is_above = row == 2 && rows[1].contains(&variable);
            diagram.edges.push(if is_above { (variable, edge, ink) } else { (edge, variable, ink) });
        }
    }

    // Each row is sorted by where the neighbours of its nodes are, which removes most crossings.
    let mut rows = rows.into_iter().filter(|row| !row.is_empty()).collect_vec();
    let taken =
        |diagram: &Diagram, row: &[usize]| row.iter().map(|&node| diagram.nodes[node].width() + GAP).sum::<f64>();
    let widest = rows.iter().map(|row| taken(&diagram, row)).fold(0.0, f64::max);
    for sweep in 0..6 {
        for (depth, row) in rows.iter_mut().enumerate().rev() {
            if sweep > 0 {
                row.sort_by(|&a, &b| diagram.pull(a).total_cmp(&diagram.pull(b)));
            }
            let (slack, mut left) = ((widest - taken(&diagram, row)) / row.len() as f64, 0.0);
            for &node in row.iter() {
                let (room, node) = (diagram.nodes[node].width() + GAP + slack, &mut diagram.nodes[node]);
                (node.x, node.y, left) = (left + room / 2.0, ROW * depth as f64, left + room);
            }
        }
    }
    diagram
}

fn tree(bags: &[Bag]) -> Diagram {
    let (mut diagram, mut widths) = (Diagram::default(), Vec::<f64>::new());
    for bag in bags {
        let mut lines = vec![format!("{{{}}}", bag.variables.join(", "))];
        let lists = [("covered by", &bag.cover), ("joins", &bag.joins)].into_iter().filter(|own| !own.1.is_empty());
        lines.extend(lists.map(|(label, names)| format!("{label} {}", names.join(", "))));
        let node = diagram.add(lines, INK, "#f6f8fa", 6.0);
        diagram.edges.extend(bag.children.iter().map(|&child| (node, child, INK)));
        widths
            .push(bag.children.iter().map(|&child| widths[child]).sum::<f64>().max(diagram.nodes[node].width() + GAP));
    }
    diagram.nodes.last_mut().into_iter().zip(widths.last()).for_each(|(root, width)| root.x = width / 2.0);
    for (parent, bag) in bags.iter().enumerate().rev() {
        let Node { x, y, .. } = diagram.nodes[parent];
        let mut left = x - bag.children.iter().map(|&child| widths[child]).sum::<f64>() / 2.0;
        for &child in &bag.children {
            (diagram.nodes[child].x, diagram.nodes[child].y) = (left + widths[child] / 2.0, y + ROW);
            left += widths[child];
        }
    }
    diagram
}

impl Node {
    fn width(&self) -> f64 {
        self.lines.iter().map(|line| length(line)).fold(2.0 * GAP, f64::max)
    }

    fn height(&self) -> f64 {
        LINE * self.lines.len() as f64 + 8.0
    }
}

impl Diagram {
    fn add(&mut self, lines: Vec<String>, ink: &'static str, fill: &'static str, radius: f64) -> usize {
        self.nodes.push(Node { lines, x: 0.0, y: 0.0, ink, fill, radius });
        self.nodes.len() - 1
    }

    /// The mean place of the neighbours of `node`.
    fn pull(&self, node: usize) -> f64 {
        let edges = self.edges.iter().filter(|own| own.0 == node || own.1 == node);
        let places = edges.map(|own| self.nodes[own.0 + own.1 - node].x).collect_vec();
        places.iter().sum::<f64>() / places.len().max(1) as f64
    }

    fn draw(&self, left: f64, top: f64) -> impl Iterator<Item = String> {
        let edges = self.edges.iter().map(move |&(upper, lower, ink)| {
            let (a, b) = (&self.nodes[upper], &self.nodes[lower]);
            let [x1, y1, x2, y2] = [left + a.x, top + a.y + a.height() / 2.0, left + b.x, top + b.y - b.height() / 2.0];
            format!(r#"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="{ink}"/>"#)
        });
        edges.chain(self.nodes.iter().map(move |node @ Node { ink, fill, radius, .. }| {
            let (width, height) = (node.width(), node.height());
            let (x, y) = (left + node.x - width / 2.0, top + node.y - height / 2.0);
            let lines = node
                .lines
                .iter()
                .zip(1..)
                .map(|(line, number)| text(left + node.x, y + LINE * f64::from(number) + 1.0, "middle", line));
            let frame = format!(r#"x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height}" rx="{radius}""#);
            format!(r#"<g fill="{ink}"><rect {frame} fill="{fill}" stroke="{ink}"/>{}</g>"#, lines.format(""))
        }))
    }
}
