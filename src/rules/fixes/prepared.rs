//! Runs our analyzer rules on a statement that is being prepared.
//!
//! `PREPARE` optimises a plan that has not been analysed, so DataFusion would decorrelate its subqueries first, and drop
//! the columns that `COUNT(t.*)` reads. A second optimisation may also give two common subexpressions one name, if a
//! rule has repeated an expression since the first. `PREPARE` is the one caller that gives the optimiser no start time.
//!
//! Sound because these rules need no coerced types, and change nothing when they run again at `EXECUTE`.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub struct AnalyzePrepared(pub Vec<Arc<dyn AnalyzerRule + Send + Sync>>);

impl OptimizerRule for AnalyzePrepared {
    fn name(&self) -> &str {
        "sharpcq_analyze_prepared"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if config.query_execution_start_time().is_some() {
            return Ok(Transformed::no(plan));
        }
        self.0.iter().try_fold(plan, |plan, rule| rule.analyze(plan, &config.options())).map(Transformed::yes)
    }
}
