//! The text of EXPLAIN and EXPLAIN ANALYZE.

use datafusion::common::{human_readable_duration, human_readable_size};
use itertools::Itertools;
use sharpcq_core::count::{BagReport, Report};
use sharpcq_core::query::{Atom, BagId, End, Query, Role};

use super::first_choice::FirstChoice;
use super::picture::{Picture, braced};
use super::terms;
use crate::plan::{Best, CountPlan, Cut, Spec};

/// Describes each task: what ran if there is a report of it, and otherwise the first choice.
pub fn describe(spec: &Spec, reports: &[Option<Report>]) -> String {
    let mut lines: Vec<String> = spec.notes.iter().map(|note| format!("note: {note}")).collect();
    let end = |best: Best| if best.are_greatest { "greatest" } else { "least" };
    lines.extend(spec.best.map(|best| format!("note: keeps the groups with the {} {} counts", best.groups, end(best))));
    for (position, (task, report)) in spec.plan.tasks.iter().zip(reports).enumerate() {
        let query = &task.query;
        let FirstChoice { decomposition, promoted, degree, cut_short } = match report.clone() {
            Some(Report { decomposition, promoted, degree, cut_short, .. }) => {
                FirstChoice { decomposition, promoted, degree: Some(degree), cut_short }
            }
            None => FirstChoice::new(spec, position),
        };
        let picture = Picture { query, decomposition: &decomposition, promoted };
        let list = |items: Vec<String>| if items.is_empty() { "none".into() } else { items.join(", ") };
        lines.push(task.label.clone());
        lines.push(format!("  query: {}", formula(&task.written)));
        let groups = query.with_role(Role::Group);
        let per_group =
            if groups.is_empty() { String::new() } else { format!(", grouped by {}", braced(query, groups)) };
        lines.push(format!("  free: {}{per_group}", braced(query, query.free())));
        if let Some(grid) = spec.grids.get(position) {
            let name = |cut: &Cut| cut.var(&spec.plan, query).map_or("", |var| &query.variables[var].name);
            let axes = grid.axes.iter().map(|(cut, ways)| format!("{ways} shares of {}", name(cut))).join(" × ");
            lines.push(format!("  grid: {}", if axes.is_empty() { "one worker" } else { &axes }));
        }
        lines.push(format!("  dropped by the core: {}", list(task.dropped.clone())));
        if query.atoms.iter().any(|atom| task.written.atoms.iter().all(|own| own.table != atom.table)) {
            lines.push(format!("  evaluated as: {}", formula(query)));
        }
        if !promoted.is_empty() {
            let degree = degree.map_or("measured at run time".into(), |degree| degree.to_string());
            lines.push(format!("  promoted: {}, degree {degree}", braced(query, promoted)));
        }
        lines.push(format!(
            "  frontiers: {}",
            list(picture.frontiers().into_iter().map(|f| braced(query, f)).collect())
        ));
        if let Some(sum) = report.as_ref().and_then(|report| report.sum.as_ref()) {
            lines.extend(terms::counted(query, sum));
            continue;
        }
        let strategy = if promoted.is_empty() { "structural" } else { "hybrid" };
        lines.push(format!("  decomposition: {strategy}, width {}", picture.width()));
        draw(&picture, report.as_ref(), decomposition.root(), ("    ", "    "), &mut lines);
        lines.extend(comparisons(&spec.plan, &picture));
        lines.extend(report.is_none().then(|| terms::foreseen(query)).into_iter().flatten());
        let remarks = [
            (task.core_cut_short, "the search for the core reached its budget: more atoms may be redundant"),
            (!task.stand_ins.is_empty(), "not run if the values aggregated above turn out to have no NULL"),
            (cut_short, "the search for a decomposition reached its budget: this is the best one found"),
            (
                report.as_ref().is_some_and(|r| r.changed_plan),
                "witness sets outgrew the estimate: finished structurally",
            ),
        ];
        lines
            .extend(remarks.into_iter().filter(|(applies, _)| *applies).map(|(_, remark)| format!("  note: {remark}")));
    }
    lines.join("\n")
}

/// What becomes of the inequalities.
fn comparisons(plan: &CountPlan, picture: &Picture) -> Vec<String> {
    let (query, (sorted, tested)) = (picture.query, picture.comparisons());
    let best = |end: &End| {
        format!("the {} {}", if end.is_lesser { "least" } else { "greatest" }, query.variables[end.var].name)
    };
    let flagged = query.atoms.iter().filter(|atom| plan.flags().any(|(_, table)| table == atom.table));
    let lists = [
        ("eliminated by sorting", sorted.join(", ")),
        ("tested pair by pair", tested.join(", ")),
        ("kept of each key", picture.decomposition.pruned.iter().map(best).join(", ")),
        ("rows without a match are found by sorting", flagged.map(|atom| &atom.name).join(", ")),
    ];
    lists.into_iter().filter(|(_, list)| !list.is_empty()).map(|(what, list)| format!("  {what}: {list}")).collect()
}

pub(super) fn formula(query: &Query) -> String {
    let terms = |atom: &Atom| atom.terms.iter().map(|term| &query.variables[term.var].name).join(", ");
    let atoms = query.atoms.iter().map(|atom| format!("{}({})", atom.name, terms(atom)));
    atoms.chain(query.predicates.iter().map(|predicate| format!("({})", predicate.name))).join(" ∧ ")
}

/// Draws the subtree at `id`, with one prefix for its first line and one for the others.
fn draw(picture: &Picture, report: Option<&Report>, id: BagId, (first, others): (&str, &str), lines: &mut Vec<String>) {
    let bag = &picture.decomposition.bags[id];
    let (cover, enforced) = (picture.cover(bag), picture.enforced(bag));
    let mut line =
        format!("{first}{} width {} by [{}]", braced(picture.query, bag.vars), cover.len(), cover.join(", "));
    if !enforced.is_empty() {
        line += &format!(", joins [{}]", enforced.join(", "));
    }
    if let Some(report) = report {
        let mut total = None::<BagReport>;
        report.bags.iter().filter(|(own, _)| *own == id).for_each(|(_, part)| total.get_or_insert_default().add(part));
        line += &total.map_or(", evaluated with its parent".into(), |BagReport { rows, time, bytes }| {
            let time = human_readable_duration(time.as_nanos() as u64);
            format!(", rows={rows}, time={time}, memory={}", human_readable_size(bytes))
        });
    }
    lines.push(line);
    for (position, &child) in bag.children.iter().enumerate() {
        let (branch, trunk) =
            if position + 1 == bag.children.len() { ("└─ ", "   ") } else { ("├─ ", "│  ") };
        draw(picture, report, child, (&format!("{others}{branch}"), &format!("{others}{trunk}")), lines);
    }
}
