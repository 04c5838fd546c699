//! A decomposition as stock operators, which spill and shuffle like any others and can be written out as SQL.
//!
//! Each bag joins its atoms with the messages of its children, by a semi join where that is enough, and groups by its
//! separator: with DISTINCT if it eliminates existential variables, and summing weights otherwise.

mod build;
mod split;
mod sql;
mod steps;
mod tables;

use datafusion::common::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
pub use split::split_off_linear;
pub use sql::to_sql;

use self::build::alias;
use self::steps::Lowering;
use crate::plan::Spec;
use crate::recognize::{Producer, Recognized};

/// The plan of the whole aggregate, over the given plans of its sources.
pub fn lower(recognized: &Recognized, sources: &[LogicalPlan], spec: &Spec) -> Result<LogicalPlan> {
    let mut rows = Lowering::new(recognized, spec, sources, &mut alias)?.rows()?;
    if recognized.finish.sorts() {
        // DataFusion would push the sort into the union, drop it where the key is NULL, and then reject its own plan.
        rows = LogicalPlanBuilder::from(rows).limit(0, Some(isize::MAX as usize))?.build()?;
    }
    recognized.finish.plan(rows, Producer::Parts)
}
