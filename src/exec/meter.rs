//! How far a count has come, as the metric `percent_counted`. It appears when the inputs are loaded.

use std::sync::{Mutex, PoisonError};

use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, Gauge, MetricBuilder};

use super::load::Pass;

pub struct Meter {
    percent: Gauge,
    /// In whole tasks.
    total: f64,
    done: Mutex<f64>,
}

impl Meter {
    pub fn new(metrics: &ExecutionPlanMetricsSet, passes: &[Pass]) -> Self {
        let total = passes.iter().map(|pass| pass.tasks.len() as f64 / pass.fraction() as f64).sum();
        Self { percent: MetricBuilder::new(metrics).gauge("percent_counted", 0), total, done: Mutex::new(0.0) }
    }

    /// Notes that this share of one task of `pass` is done.
    pub fn show(&self, pass: &Pass, share: f64) {
        let done = *self.done.lock().unwrap_or_else(PoisonError::into_inner) + share / pass.fraction() as f64;
        self.percent.set_max((100.0 * done / self.total).round() as usize);
    }

    pub fn finish_task(&self, pass: &Pass) {
        *self.done.lock().unwrap_or_else(PoisonError::into_inner) += 1.0 / pass.fraction() as f64;
        self.show(pass, 0.0);
    }
}
