//! How large the inputs are, before any is read.

use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::intervals::utils::check_support;
use datafusion::physical_expr::utils::{conjunction_opt, split_conjunction};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};
use sharpcq_core::query::SourceId;

use crate::exec::WORTH_WAITING;
use crate::usual::Usual;

/// What a value takes in a file that has no statistics.
const BYTES_PER_VALUE: u64 = 8;
/// An input of this many rows keeps all threads busy by itself, so nothing is lost by holding it back in any case.
const HUGE: usize = 1_000_000;
/// An input that is far larger than the others, or has computed columns, is worth holding back at this many rows.
const MEDIUM: usize = 50_000;

pub fn statistics(plan: &Arc<dyn ExecutionPlan>) -> Result<Arc<Statistics>> {
    StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new())
}

/// The statistics of `plan`, and those below the projection at its top, if it has one.
pub fn statistics_around(plan: &Arc<dyn ExecutionPlan>) -> Result<(Arc<Statistics>, Arc<Statistics>)> {
    let (cache, args) = (StatisticsContext::new(), StatisticsArgs::new());
    let below = plan.downcast_ref().map_or(plan, ProjectionExec::input);
    Ok((cache.compute(plan.as_ref(), &args)?, cache.compute(below.as_ref(), &args)?))
}

/// The rows of `plan` by its statistics, or else by the size of its largest set of files.
pub fn rows(plan: &Arc<dyn ExecutionPlan>, statistics: &Statistics) -> Option<usize> {
    let guess = statistics.num_rows.get_value().map(|&rows| within_ranges(plan).map_or(rows, |own| own.min(rows)));
    guess.or_else(|| {
        let mut most = None;
        let _infallible = plan.apply(|plan| {
            most = most.max(files_of(plan).map(|scan| {
                let files = scan.file_groups.iter().flat_map(|group| group.iter());
                let width = BYTES_PER_VALUE * scan.file_schema().fields().len().max(1) as u64;
                (files.map(|file| file.object_meta.size).sum::<u64>() / width) as usize
            }));
            Ok(TreeNodeRecursion::Continue)
        });
        most
    })
}

/// The rows that reach the filter at the top of `plan`, if it has one.
pub fn unfiltered(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    let input = top_filter(plan)?.input();
    rows(input, statistics(input).ok()?.as_ref())
}

fn top_filter(plan: &Arc<dyn ExecutionPlan>) -> Option<&FilterExec> {
    plan.downcast_ref().or_else(|| top_filter(plan.downcast_ref::<ProjectionExec>()?.input()))
}

/// The rows that pass the ranges in a filter at the top of `plan`. DataFusion disregards them if they stand beside
/// another kind of condition.
fn within_ranges(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    let filter = top_filter(plan)?;
    let (input, conditions) = (filter.input(), split_conjunction(filter.predicate()).into_iter().cloned());
    let (ranges, others): (Vec<_>, Vec<_>) = conditions.partition(|own| check_support(own, &input.schema()));
    let ranges =
        FilterExec::try_new(conjunction_opt(ranges).filter(|_| !others.is_empty())?, Arc::clone(input)).ok()?;
    statistics(&(Arc::new(ranges) as _)).ok()?.num_rows.get_value().copied()
}

/// The source that is read last, so that the count is weighed without it. That is one whose computed columns would be
/// wasted if the count gave up, or else the one that the stock plan would stream, if it is worth the wait.
pub fn held(usual: &Usual, rows: &[Option<usize>]) -> Option<SourceId> {
    let size = |source: SourceId| rows[source.0].unwrap_or(usize::MAX);
    let sources = || (0..rows.len()).map(SourceId);
    let others = |own: SourceId| sources().filter(|&source| source != own).map(size).max().unwrap_or(0);
    let uses = |source: SourceId| {
        usual.branches.iter().map(move |chain| chain.tables.iter().filter(move |table| table.source == source))
    };
    let is_read_once = |source: SourceId| uses(source).all(|tables| tables.count() <= 1);
    // Sources of one table and about the same size may share a scan.
    let is_alone = |source: SourceId| uses(source).flatten().all(|table| table.is_alone);

    // A source of over twice the size would rather wait for this one, and be filtered by its keys.
    let may_wait = |&own: &SourceId| size(own) >= MEDIUM.max(others(own) / 2) && is_alone(own) && is_read_once(own);
    let effort = |own: SourceId| usual.effort(own) * size(own) as f64;
    let costly = sources().filter(may_wait).filter(|&own| rows.len() > 1 && effort(own) > 0.0);
    costly.max_by(|&a, &b| effort(a).total_cmp(&effort(b))).or_else(|| {
        let largest = sources().max_by_key(|&source| size(source))?;
        let (own, others, is_alone) = (size(largest), others(largest), is_alone(largest));
        let is_large = (is_alone && own >= HUGE) || own >= WORTH_WAITING.max(others.saturating_mul(2));
        let is_medium = is_alone && rows.len() > 1 && own >= MEDIUM.max(others.saturating_mul(4));
        ((is_large || is_medium) && is_read_once(largest)).then_some(largest)
    })
}

fn files_of(plan: &Arc<dyn ExecutionPlan>) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}
