//! A sample of an input that only filters and projects a table in memory, taken while the statement is planned.
//!
//! Statements over such tables are short, and to plan and start a count that then gives up is much of their time.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::{FilterExec, batch_filter};
use datafusion::physical_plan::projection::ProjectionExec;
use itertools::Itertools;

use super::sample::{places, size, values_at};
use crate::exec::load::Loaded;

/// A rough sample has this share of the rows of a full one. Each row costs a cache miss in each column.
const ROUGH: f64 = 0.2;

/// An input that can be sampled where it lies.
pub struct Preview<'a> {
    table: &'a MemorySourceConfig,
    scan: &'a dyn ExecutionPlan,
    /// The filters and projections, from the last to the first.
    steps: Vec<&'a dyn ExecutionPlan>,
}

impl<'a> Preview<'a> {
    pub fn of(input: &'a Arc<dyn ExecutionPlan>) -> Option<Self> {
        let (mut scan, mut steps) = (input.as_ref(), vec![]);
        while scan.is::<ProjectionExec>() || scan.downcast_ref().is_some_and(only_filters) {
            steps.push(scan);
            scan = scan.children()[0].as_ref();
        }
        let table = scan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()?;
        scan.fetch().is_none().then_some(Self { table, scan, steps })
    }

    /// The rows of the sample, and the number of those that they stand for. Samples with different seeds are independent.
    pub fn take(&self, seed: usize) -> Result<Loaded> {
        self.sample(1.0, seed)
    }

    /// The same with fewer rows.
    pub fn take_rough(&self, seed: usize) -> Result<Loaded> {
        self.sample(ROUGH, seed)
    }

    fn sample(&self, share: f64, seed: usize) -> Result<Loaded> {
        let batches = self.table.partitions().iter().flatten().collect_vec();
        let lengths = batches.iter().map(|batch| batch.num_rows()).collect_vec();
        let rows = lengths.iter().sum();
        let places = places(&lengths, share * size(rows), seed);
        let mut sample = self.gather(&batches, &places)?;
        for step in self.steps.iter().rev() {
            if let Some(filter) = step.downcast_ref::<FilterExec>() {
                sample = batch_filter(&sample, filter.predicate())?;
            } else if let Some(projection) = step.downcast_ref::<ProjectionExec>() {
                let len = sample.num_rows();
                let columns = projection.expr().iter().map(|own| own.expr.evaluate(&sample)?.into_array(len));
                let options = RecordBatchOptions::new().with_row_count(Some(len));
                sample = RecordBatch::try_new_with_options(step.schema(), columns.try_collect()?, &options)?;
            }
        }
        let rows = rows * sample.num_rows() / places.len().max(1);
        Ok(Loaded { rows, ..Loaded::of(sample.schema(), &[sample])? })
    }

    fn gather(&self, batches: &[&RecordBatch], places: &[(usize, usize)]) -> Result<RecordBatch> {
        let schema = self.scan.schema();
        if places.is_empty() {
            return Ok(RecordBatch::new_empty(schema));
        }
        let read = self.table.projection().clone().unwrap_or_else(|| (0..schema.fields().len()).collect());
        let columns = read.into_iter().zip(schema.fields()).map(|(column, field)| -> Result<_> {
            let arrays = batches.iter().map(|batch| batch.column(column).as_ref()).collect_vec();
            Ok(cast(&values_at(&arrays, places)?, field.data_type())?)
        });
        let columns = columns.try_collect()?;
        let options = RecordBatchOptions::new().with_row_count(Some(places.len()));
        Ok(RecordBatch::try_new_with_options(schema, columns, &options)?)
    }
}

fn only_filters(filter: &FilterExec) -> bool {
    filter.projection().is_none() && filter.fetch().is_none()
}
