//! Deals the rows of a large input to the workers that need them.
//!
//! A shuffle sends each row to the one partition that its hash names. So a row is copied for each of its workers, and each
//! copy gets an *address*: a number whose hash names a partition of that worker.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::{BatchPartitioner, RepartitionExec};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use futures::{TryStreamExt, stream};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::grid::Needs;
use crate::exec::{Share, remainders};

const ADDRESS: &str = "sharpcq_address";

#[derive(Debug, Serialize, Deserialize)]
pub struct Routes {
    needs: Needs,
    /// For each worker, an address for each of its partitions.
    addresses: Vec<Vec<u32>>,
}

/// `input` as a shuffle, after which each worker has the rows that it `needs`, in so many `partitions`.
pub fn dealt(input: Arc<dyn ExecutionPlan>, needs: Needs, partitions: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = input.schema();
    let addresses = addresses(needs.len() * partitions)?.chunks(partitions).map(<[u32]>::to_vec).collect();
    let deal = Arc::new(DealExec::new(input, Arc::new(Routes { needs, addresses })));
    let by_address = Partitioning::Hash(vec![Arc::new(Column::new(ADDRESS, schema.fields().len()))], partitions);
    let columns = schema.fields().iter().enumerate();
    let columns =
        columns.map(|(at, own)| (Arc::new(Column::new(own.name(), at)) as Arc<dyn PhysicalExpr>, own.name().clone()));
    Ok(Arc::new(ProjectionExec::try_new(columns, Arc::new(RepartitionExec::try_new(deal, by_address)?))?))
}

/// For each of the `partitions` of a shuffle, a number that it sends there. They are found by trying.
fn addresses(partitions: usize) -> Result<Vec<u32>> {
    const LOT: u32 = 1024;
    let partitioning = Partitioning::Hash(vec![Arc::new(Column::new(ADDRESS, 0))], partitions);
    let mut partitioner = BatchPartitioner::try_new(partitioning, Default::default(), 0, 1)?;
    let (mut found, mut first) = (vec![None; partitions], 0);
    while found.contains(&None) {
        let numbers: ArrayRef = Arc::new(UInt32Array::from_iter_values(first..first + LOT));
        partitioner.partition(RecordBatch::try_from_iter([(ADDRESS, numbers)])?, |partition, batch| {
            found[partition] =
                found[partition].or(batch.column(0).as_primitive::<UInt32Type>().values().first().copied());
            Ok(())
        })?;
        first += LOT;
    }
    Ok(found.into_iter().flatten().collect())
}

impl Routes {
    /// The rows of `batch` for each worker. Each `turn` goes to another of its partitions.
    fn deal(&self, batch: &RecordBatch, schema: &SchemaRef, turn: usize) -> Result<Vec<RecordBatch>> {
        let (rows, shares) = (batch.num_rows(), || self.needs.iter().flatten().flatten().unique());
        let hashed = shares().map(|(column, share)| (column.0, share.modulus)).unique();
        let hashed: HashMap<_, _> =
            hashed.map(|key| remainders(batch.column(key.0), key.1).map(|all| (key, all))).try_collect()?;
        let masks = shares().map(|key @ (column, Share { modulus, remainder })| {
            let all = &hashed[&(column.0, *modulus)];
            (key, BooleanBuffer::collect_bool(rows, |row| u64::from(all[row]) == *remainder))
        });
        let masks: HashMap<_, _> = masks.collect();

        let mut dealt = vec![];
        for (lists, addresses) in self.needs.iter().zip(&self.addresses) {
            let parts =
                lists.iter().map(|list| list.iter().fold(BooleanBuffer::new_set(rows), |all, key| &all & &masks[key]));
            let wanted = parts.fold(BooleanBuffer::new_unset(rows), |any, part| &any | &part);
            let (_, mut columns, len) = filter_record_batch(batch, &BooleanArray::from(wanted))?.into_parts();
            columns.push(Arc::new(UInt32Array::from_value(addresses[turn % addresses.len()], len)));
            dealt.push(RecordBatch::try_new(Arc::clone(schema), columns)?);
        }
        Ok(dealt)
    }
}

#[derive(Debug)]
pub struct DealExec {
    input: Arc<dyn ExecutionPlan>,
    pub routes: Arc<Routes>,
    properties: Arc<PlanProperties>,
}

impl DealExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, routes: Arc<Routes>) -> Self {
        let address = Arc::new(Field::new(ADDRESS, DataType::UInt32, false));
        let schema = Schema::new(input.schema().fields().iter().cloned().chain([address]).collect_vec());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::new(schema)),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Self { input, routes, properties: Arc::new(properties) }
    }
}

impl DisplayAs for DealExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let parts = self.routes.needs.iter().flatten().map(|list| match list.len() {
            0 => "all".into(),
            _ => list.iter().map(|(_, own)| format!("1/{}", own.modulus)).join(" × "),
        });
        write!(f, "{}: workers={}, parts=[{}]", self.name(), self.routes.needs.len(), parts.unique().join(", "))
    }
}

impl ExecutionPlan for DealExec {
    fn name(&self) -> &str {
        "SharpDealExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(Arc::clone(&children[0]), Arc::clone(&self.routes))))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (routes, schema, mut turn) = (Arc::clone(&self.routes), self.schema(), partition);
        let dealt = self.input.execute(partition, context)?.and_then(move |batch| {
            turn += 1;
            std::future::ready(routes.deal(&batch, &schema, turn).map(|all| stream::iter(all.into_iter().map(Ok))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), dealt.try_flatten())))
    }
}
