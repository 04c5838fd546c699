//! `COUNT(DISTINCT a, b)`, and two ways to come to DataFusion's own logical plan in less time.

mod comma_joins;
mod distinct_tuples;
mod shortcut;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;

use self::comma_joins::CommaJoins;
pub use self::distinct_tuples::DistinctTuples;

pub fn install_analyzers(builder: &mut SessionStateBuilder) {
    let analyzer = &mut builder.analyzer().get_or_insert_default().rules;
    analyzer.insert(0, Arc::new(CommaJoins));
    analyzer.push(Arc::new(DistinctTuples));
}

pub fn install_shortcuts(builder: &mut SessionStateBuilder) {
    builder.optimizer().get_or_insert_default().rules.iter_mut().for_each(shortcut::wrap);
}
