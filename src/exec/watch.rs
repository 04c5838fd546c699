//! Stops a stock plan whose joins turn out to multiply rows after all.
//!
//! Scans count the rows that they read, and each join those that it gives and the pairs that it tests. If the
//! count has joins of its own that DataFusion must run, the stock plan may do as much as those.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;
use tokio::sync::Notify;

/// A join may give this many rows for each that has been read, or that it was expected to give.
const FAN_OUT: usize = 4;
/// And those of this many batches more.
const SPARE_BATCHES: usize = 8;
/// The pairs that are tested in the time that it takes to give a row and aggregate it.
const PAIRS_PER_ROW: usize = 8;

const WATCHING: u8 = 0;
const STOPPED: u8 = 1;
const RELEASED: u8 = 2;
const PATIENT: u8 = 3;

/// A stock plan, with the conditions of its joins under `watch`.
#[derive(Clone)]
pub struct Watched {
    pub plan: Arc<dyn ExecutionPlan>,
    pub watch: Arc<Watch>,
}

#[derive(Debug)]
pub struct Watch {
    /// The rows that each join may give so far.
    allowed: AtomicUsize,
    state: AtomicU8,
    doubt: Notify,
}

impl Watch {
    pub fn new(batch_size: usize) -> Arc<Self> {
        Arc::new(Self { allowed: (SPARE_BATCHES * batch_size).into(), state: WATCHING.into(), doubt: Notify::new() })
    }

    /// Allows for joins that are expected to give this many rows.
    pub fn expect(&self, rows: usize) {
        self.allowed.fetch_add(rows.saturating_mul(FAN_OUT).min(usize::MAX / 4), Ordering::Relaxed);
    }

    /// When the plan would be stopped for the first time, it goes on until `expected` has given a number of rows to
    /// allow for. The future that is returned sees to that.
    pub fn be_patient<F: Future<Output = usize>>(self: &Arc<Self>, expected: F) -> impl Future<Output = ()> + use<F> {
        let watch = Arc::clone(self);
        watch.change(WATCHING, PATIENT);
        async move {
            watch.doubt.notified().await;
            watch.expect(expected.await);
            watch.change(PATIENT, WATCHING);
        }
    }

    /// Lets the plan run to its end. Answers false if it has been stopped already.
    pub fn release(&self) -> bool {
        self.change(PATIENT, WATCHING);
        self.change(WATCHING, RELEASED) == RELEASED
    }

    /// Gives the state afterwards.
    fn change(&self, from: u8, to: u8) -> u8 {
        self.state.compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed).err().unwrap_or(to)
    }

    fn check(&self, rows: usize) -> Result<()> {
        if rows > self.allowed.load(Ordering::Relaxed) {
            match self.change(WATCHING, STOPPED) {
                STOPPED => return exec_err!("a join multiplies its rows"),
                PATIENT => self.doubt.notify_one(),
                _ => {}
            }
        }
        Ok(())
    }

    /// The condition of a join, which now also counts the pairs that it is tested on.
    pub fn condition(self: &Arc<Self>, condition: Expr) -> Expr {
        let signature = Signature::any(1, Volatility::Immutable);
        ScalarUDF::new_from_impl(Tested { watch: Arc::clone(self), pairs: Arc::default(), signature })
            .call(vec![condition])
    }

    /// `plan`, which must be optimised already, with its scans and joins counting their rows.
    #[recursive::recursive]
    pub fn plan(self: &Arc<Self>, plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        if plan.children().is_empty() || plan.name().starts_with("Sharp") {
            return Ok(Arc::new(WatchExec { input: plan, watch: Arc::clone(self), given: None }));
        }
        let input = plan.map_children(|child| self.plan(child).map(Transformed::yes))?.data;
        if !input.name().ends_with("JoinExec") {
            return Ok(input);
        }
        Ok(Arc::new(WatchExec { input, watch: Arc::clone(self), given: Some(Arc::default()) }))
    }
}

#[derive(Debug)]
struct Tested {
    watch: Arc<Watch>,
    pairs: Arc<AtomicUsize>,
    signature: Signature,
}

impl PartialEq for Tested {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.pairs, &other.pairs)
    }
}

impl Eq for Tested {}

impl Hash for Tested {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.pairs).hash(state);
    }
}

impl ScalarUDFImpl for Tested {
    fn name(&self) -> &str {
        "sharpcq_watched"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.watch.check(self.pairs.fetch_add(args.number_rows, Ordering::Relaxed) / PAIRS_PER_ROW)?;
        Ok(args.args.swap_remove(0))
    }
}

#[derive(Clone, Debug)]
struct WatchExec {
    input: Arc<dyn ExecutionPlan>,
    watch: Arc<Watch>,
    /// The rows so far, if the input is a join.
    given: Option<Arc<AtomicUsize>>,
}

impl DisplayAs for WatchExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for WatchExec {
    fn name(&self) -> &str {
        "SharpWatchExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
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
        Ok(Arc::new(Self { input: Arc::clone(&children[0]), ..Self::clone(&self) }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Self { input, watch, given } = self.clone();
        let counted = input.execute(partition, context)?.map(move |batch| {
            let rows = batch.as_ref().map_or(0, |batch| batch.num_rows());
            match &given {
                Some(given) => watch.check(given.fetch_add(rows, Ordering::Relaxed) + rows)?,
                None => _ = watch.allowed.fetch_add(FAN_OUT * rows, Ordering::Relaxed),
            }
            batch
        });
        // A join that multiplies rows would otherwise keep the thread from the task that is to stop it.
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted))))
    }
}
