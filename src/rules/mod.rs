//! Rules that hold for every query of a session, whether or not it is counted through a decomposition. Each states the
//! condition under which it is sound.
//!
//! `fixes` mends DataFusion's own faults, and `extension` has what the extension needs whatever DataFusion does.

mod conditional;
mod extension;
mod fixes;
mod plans;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
pub use fixes::resolve_shared_columns;

/// Adds all rules, before, after or around those that `builder` has.
pub fn install(builder: &mut SessionStateBuilder) {
    extension::install_analyzers(builder);
    fixes::install(builder, Arc::new(extension::DistinctTuples));
    extension::install_shortcuts(builder);
}
