//! The terms of a count by inclusion and exclusion.

use datafusion::common::human_readable_duration;
use itertools::Itertools;
use sharpcq_core::count::Sum;
use sharpcq_core::query::{Measure, Partition, Query, partitions};

use super::picture::{braced, names};

/// The most terms that are listed before any data is read.
const SHOWN: usize = 16;

fn equalities(query: &Query, partition: &Partition) -> String {
    let blocks = partition.iter().map(|&block| names(query, block).join(" = ")).join(", ");
    if blocks.is_empty() { "with no difference".into() } else { format!("with {blocks}") }
}

/// The terms that the data may favour over testing.
pub fn foreseen(query: &Query) -> Vec<String> {
    let graph = query.hypergraph();
    let differences = query.predicates.iter().filter_map(|own| own.condition.difference(graph.counted, graph.group));
    let differences = differences.filter(|_| query.measure == Measure::Count).collect_vec();
    let terms = match partitions(&differences, &[]) {
        _ if differences.is_empty() => return vec![],
        Some(terms) => terms,
        None => return vec!["  differences: tested, unless the data rules out most of their terms".into()],
    };
    let title = format!("  differences: {} terms, if that is cheaper than testing", terms.len());
    let lines =
        terms.iter().take(SHOWN).map(|(own, coefficient)| format!("    {coefficient:+} {}", equalities(query, own)));
    [title].into_iter().chain(lines).chain((terms.len() > SHOWN).then(|| "    …".into())).collect()
}

/// The terms that ran.
pub fn counted(query: &Query, sum: &Sum) -> Vec<String> {
    let mirrors = sum.mirrors.iter().map(|&chain| braced(query, chain)).join(" and ");
    let divided = Some(format!(", divided by {} for the orders of {mirrors}", sum.divisor)).filter(|_| sum.divisor > 1);
    let lines = sum.terms.iter().map(|term| {
        let alike = Some(format!(", and {} like it", term.partitions.len() - 1)).filter(|_| term.partitions.len() > 1);
        let ordered = Some(format!(", {} by degree", braced(query, term.ordered))).filter(|_| !term.ordered.is_empty());
        let (first, remarks) = (equalities(query, &term.partitions[0]), alike.into_iter().chain(ordered).join(""));
        let time = human_readable_duration(term.time.as_nanos() as u64);
        format!("    {:+} {first}{remarks}, time={time}", term.coefficient)
    });
    let peak = sum.peak.map(|var| format!(", from {} as the highest degree", query.variables[var].name));
    [format!("  counted as a sum{}:", divided.into_iter().chain(peak).join(""))].into_iter().chain(lines).collect()
}
