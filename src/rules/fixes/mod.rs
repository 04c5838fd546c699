//! Fixes for DataFusion's own faults.
//!
//! Each has a query in `sql-tests/` that is marked `-- mended by` and its module's name. The test `fixes_are_needed` runs
//! those without the extension, and fails once DataFusion gets one right. `barrier` is a tool of two of the fixes.

mod barrier;
mod dependencies;
mod durations;
mod from_alone;
mod hidden_tables;
mod merge_joins;
mod namesakes;
mod null_equality;
mod padding;
mod prepared;
mod rows_in;
mod subqueries;
mod totals;
mod using;
mod using_keys;
mod whole_rows;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::AnalyzerRule;
pub use using::resolve_shared_columns;

use self::barrier::Guarded;
use self::dependencies::SoundDependencies;
use self::durations::Durations;
use self::null_equality::NullEqualityGuard;
use self::padding::SoundPadding;
use self::prepared::AnalyzePrepared;
use self::subqueries::Decorrelate;
use self::using_keys::UsingKeys;
use self::whole_rows::WholeRows;
use super::conditional::Conditional;

/// `prepared` is another analyzer rule that a statement needs before it is prepared.
pub fn install(builder: &mut SessionStateBuilder, prepared: Arc<dyn AnalyzerRule + Send + Sync>) {
    builder.expr_planners().get_or_insert_default().insert(0, Arc::new(WholeRows));
    builder.relation_planners().get_or_insert_default().insert(0, Arc::new(SoundDependencies));

    let analyzer = &mut builder.analyzer().get_or_insert_default().rules;
    analyzer.insert(0, Arc::new(WholeRows));
    analyzer.insert(1, Arc::new(SoundDependencies));
    analyzer.push(Arc::new(Durations));
    analyzer.push(Arc::new(Decorrelate));

    let optimizer = &mut builder.optimizer().get_or_insert_default().rules;
    for rule in optimizer.iter_mut() {
        NullEqualityGuard::wrap(rule);
        Conditional::wrap(rule, "push_down_filter", totals::may_push_down);
    }
    if let Some(position) = optimizer.iter().position(|rule| rule.name() == "extract_equijoin_predicate") {
        optimizer.insert(position + 1, Arc::new(UsingKeys));
    }
    for reader in (0..optimizer.len()).rev() {
        if dependencies::READERS.contains(&optimizer[reader].name()) {
            optimizer.insert(reader, Arc::new(SoundDependencies));
        }
    }
    // A plan can be analysed again after it has been optimised.
    optimizer.push(Arc::new(SoundDependencies));
    let analyzers: Vec<Arc<dyn AnalyzerRule + Send + Sync>> =
        vec![Arc::new(WholeRows), Arc::new(SoundDependencies), prepared, Arc::new(Decorrelate)];
    optimizer.insert(0, Arc::new(AnalyzePrepared(analyzers)));

    let physical = &mut builder.physical_optimizers().get_or_insert_default().rules;
    for rule in physical.iter_mut() {
        Guarded::wrap(rule, "FilterPushdown", namesakes::safe_columns);
        Guarded::wrap(rule, "ProjectionPushdown", merge_joins::safe_columns);
    }
    physical.insert(0, Arc::new(SoundPadding));
}
