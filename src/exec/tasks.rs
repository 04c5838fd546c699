//! Runs the engine on encoded tables, in the semiring that each task's measure needs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use itertools::izip;
use sharpcq_core::count::{Analysis, Input, Report, analyze, count};
use sharpcq_core::data::{Buffer, Context, Count, Error, Extreme, PerRow, Result, SharedSink, Total, WideCount};
use sharpcq_core::query::{AtomId, ExprId, Measure, Role, VarId};

use super::encode::Database;
use super::job::Job;
use super::output::{Aggregate, Leaders, Measured, Merger, Output, weights};
use crate::plan::{Best, Task};

pub struct Runner<'a> {
    pub cx: &'a Context,
    pub job: &'a Job,
    pub database: &'a Database<'a>,
    pub task: &'a Task,
    /// The groups that are read, if the counts are whole and so can tell.
    pub best: Option<Best>,
    /// Is told what share of the task is done.
    pub progress: &'a (dyn Fn(f64) + Sync),
}

/// Those of the codes of variables, and those of the rows of atoms.
type GivenWeights<W> = (Vec<(VarId, Arc<Buffer<W>>)>, Vec<(AtomId, Arc<PerRow<W>>)>);

/// Where the groups of a task go.
pub enum Outlet<'a> {
    Stream {
        send: &'a (dyn Fn(RecordBatch) -> Result<()> + Sync),
        batch_size: usize,
        /// Set once a row is out. From then on the task cannot be started again.
        used: &'a AtomicBool,
    },
    Merge(&'a Merger<'a>),
}

impl<'a> Runner<'a> {
    pub fn count(&self, outlet: &Outlet) -> Result<Report> {
        let output = self.output();
        match output.measured().map(|measured| (measured.measure, measured.data_type)) {
            None if output.is_wide() && self.may_saturate() => self.count_as::<WideCount>(&output, outlet),
            None | Some((Measure::Count, _)) => match self.count_as::<Count>(&output, outlet) {
                Err(Error::Saturated) => self.count_as::<WideCount>(&output, outlet),
                outcome => outcome,
            },
            Some((Measure::Sum(_), DataType::Float64)) => self.count_as::<Total<f64>>(&output, outlet),
            Some((Measure::Sum(_), DataType::Decimal128(..))) => self.count_as::<Total<i128>>(&output, outlet),
            Some((Measure::Sum(_), _)) => self.count_as::<Total<i64>>(&output, outlet),
            Some((Measure::Min(_) | Measure::Max(_), _)) => self.count_as::<Extreme>(&output, outlet),
        }
    }

    /// Whether the product of the tables has 2⁶⁴ rows.
    fn may_saturate(&self) -> bool {
        let query = &self.task.query;
        let tables = query.atoms.iter().zip(self.database.relations(query));
        let mut rows =
            tables.map(|(atom, rows)| self.database.condensed(query, atom).map_or(rows.len as u64, |_| u64::MAX));
        rows.try_fold(1, u64::checked_mul).is_none_or(|all| all == u64::MAX)
    }

    pub fn output(&self) -> Output<'a> {
        Output { schema: &self.job.schema, task: self.task, database: self.database }
    }

    pub fn analyze(&self) -> Result<Analysis> {
        self.with_input((vec![], vec![]), |input| analyze(self.cx, input))
    }

    fn count_as<W: Aggregate>(&self, output: &Output, outlet: &Outlet) -> Result<Report> {
        let (cx, query) = (self.cx, &self.task.query);
        let (mut all, mut of_rows, mut is_summed) = (vec![], vec![], false);
        for (atom, own) in query.atoms.iter().enumerate().filter(|_| !W::IDEMPOTENT) {
            let Some(condensed) = self.database.condensed(query, own) else { continue };
            is_summed |= condensed.summed.is_some();
            of_rows.push((AtomId(atom), Arc::new(condensed.weights(W::set_sums))));
        }
        if let Some((var, measured)) = query.measure.var().zip(output.measured()).filter(|_| !is_summed) {
            all.push((var, Arc::new(weights::<W>(cx, measured)?)));
        }
        for &var in &query.multipliers {
            let dictionary = self.database.dictionary(query, var);
            let counts =
                weights::<Count>(cx, Measured { measure: Measure::Count, dictionary, data_type: &DataType::UInt64 })?;
            all.push((var, Arc::new(Buffer::collect(cx, counts.iter().map(|count| W::of(count.0 as usize)))?)));
        }
        let run = |sink: &SharedSink<W>| self.with_input((all, of_rows), |input| count(cx, input, sink));
        let leaders = self.best.filter(|best| self.task.counts_into(best.column)).and_then(Leaders::new);
        let (send, batch_size, used) = match *outlet {
            Outlet::Merge(merger) => return merger.gather(output, leaders, run),
            Outlet::Stream { send, batch_size, used } => (send, batch_size, used),
        };
        let sink: &SharedSink<W> = &|chunk| {
            used.store(true, Ordering::Relaxed);
            let mut starts = (0..chunk.len()).step_by(batch_size);
            starts.try_for_each(|start| send(output.batch(chunk, start..chunk.len().min(start + batch_size))?))
        };
        let report = run(&|chunk| leaders.as_ref().map_or_else(|| sink(chunk), |own| own.pass(cx, chunk, sink)))?;
        if query.with_role(Role::Group).is_empty() && !used.swap(true, Ordering::Relaxed) {
            send(output.assemble(1, vec![])?)?;
        }
        Ok(report)
    }

    fn with_input<W, T>(&self, (weights, row_weights): GivenWeights<W>, run: impl FnOnce(&Input<W>) -> T) -> T {
        let (query, options) = (&self.task.query, self.job.spec.options);
        let evaluator = &|expr, args: &[VarId], columns: &[&[u32]]| self.decide(expr, args, columns);
        let (tables, progress) = (&self.database.relations(query), self.progress);
        run(&Input { query, tables, weights, row_weights, evaluator, progress, options })
    }

    /// Has DataFusion evaluate a predicate on decoded arguments.
    fn decide(&self, expr: ExprId, args: &[VarId], columns: &[&[u32]]) -> Result<Vec<bool>> {
        let expr = &self.job.exprs[expr];
        let arguments = izip!(args, columns, expr.arguments.fields()).map(|(&var, codes, field)| {
            self.database.dictionary(&self.task.query, var).decode(codes, field.data_type())
        });
        let verdicts = expr.evaluate(arguments.collect::<Result<_>>()?, columns[0].len())?;
        Ok(verdicts
            .as_boolean_opt()
            .map_or_else(|| vec![false; verdicts.len()], |v| v.iter().map(|v| v == Some(true)).collect()))
    }
}
