//! What a running statement is doing, and how far it has come, by the metrics of its plan.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};
use itertools::Itertools;

/// The scans and counts of the latest plan. The shell runs one statement at a time.
static OBSERVED: Mutex<Vec<Weak<dyn ExecutionPlan>>> = Mutex::new(vec![]);

/// Sees each finished plan, including those that take the place of another while a statement runs.
#[derive(Debug)]
pub struct Observer;

impl PhysicalOptimizerRule for Observer {
    fn name(&self) -> &str {
        "sharpcq_progress"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let mut observed = vec![];
        plan.apply(|own| {
            observed.extend((is_count(own) || own.children().is_empty()).then(|| Arc::downgrade(own)));
            Ok(TreeNodeRecursion::Continue)
        })?;
        *OBSERVED.lock().unwrap_or_else(PoisonError::into_inner) = observed;
        Ok(plan)
    }
}

fn is_count(plan: &Arc<dyn ExecutionPlan>) -> bool {
    plan.name() == "SharpCountExec"
}

/// Such as "reading 40%". `None` if the plan does not tell.
pub fn describe() -> Option<String> {
    let plans = OBSERVED.lock().unwrap_or_else(PoisonError::into_inner).iter().filter_map(Weak::upgrade).collect_vec();
    let (counts, scans): (Vec<_>, Vec<_>) = plans.into_iter().partition(is_count);
    let mut counted = counts.iter().filter_map(|own| Some(own.metrics()?.sum_by_name("percent_counted")?.as_usize()));
    if let Some(percent) = counted.find(|&percent| percent < 100) {
        return Some(format!("counting {percent}%"));
    }
    let rows = scans.iter().filter_map(|scan| {
        let statistics = StatisticsContext::new().compute(scan.as_ref(), &StatisticsArgs::new()).ok()?;
        Some((scan.metrics()?.output_rows().unwrap_or(0), *statistics.num_rows.get_value()?))
    });
    let (read, total) = rows.fold((0, 0), |(read, total), own| (read + own.0.min(own.1), total + own.1));
    (0 < read && read < total).then(|| format!("reading {}%", 100 * read / total))
}
