//! Runs the engine on encoded tables, in the semiring that each task's measure needs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use itertools::izip;

use super::SharpCountExec;
use super::encode::Database;
use super::output::{Aggregate, Measured, Output, weights};
use crate::engine::{self, Analysis, Buffer, Chunk, Context, Count, Extreme, Input, Report, Result, Total};
use crate::plan::Task;
use crate::query::{ExprId, Measure, Role, VarId};

pub struct Runner<'a> {
    pub cx: &'a Context,
    pub exec: &'a SharpCountExec,
    pub database: &'a Database<'a>,
    pub task: &'a Task,
}

/// Where the rows of a task go.
pub struct Outlet<'a> {
    pub send: &'a (dyn Fn(RecordBatch) -> Result<()> + Sync),
    pub batch_size: usize,
    /// Set once a row is out. From then on the task cannot be started again.
    pub used: &'a AtomicBool,
}

impl Runner<'_> {
    pub fn count(&self, outlet: &Outlet) -> Result<Report> {
        let schema = self.exec.properties.eq_properties.schema();
        let output = Output { schema, task: self.task, database: self.database };
        let report = match output.measured().map(|measured| (measured.measure, measured.data_type)) {
            None | Some((Measure::Count, _)) => self.count_as::<Count>(&output, outlet),
            Some((Measure::Sum(_), DataType::Float64)) => self.count_as::<Total<f64>>(&output, outlet),
            Some((Measure::Sum(_), _)) => self.count_as::<Total<i128>>(&output, outlet),
            Some((Measure::Min(_) | Measure::Max(_), _)) => self.count_as::<Extreme>(&output, outlet),
        }?;
        if self.task.query.with_role(Role::Group).is_empty() && !outlet.used.swap(true, Ordering::Relaxed) {
            (outlet.send)(output.empty_group()?)?;
        }
        Ok(report)
    }

    pub fn analyze(&self) -> Result<Analysis> {
        self.with_input(vec![], |input| engine::analyze(self.cx, input))
    }

    fn count_as<W: Aggregate>(&self, output: &Output, outlet: &Outlet) -> Result<Report> {
        let (cx, query) = (self.cx, &self.task.query);
        let mut all = vec![];
        if let Some((var, measured)) = query.measure.var().zip(output.measured()) {
            all.push((var, Arc::new(weights::<W>(cx, measured)?)));
        }
        for &var in &query.multipliers {
            let dictionary = self.database.dictionary(query, var);
            let counts =
                weights::<Count>(cx, Measured { measure: Measure::Count, dictionary, data_type: &DataType::UInt64 })?;
            all.push((var, Arc::new(Buffer::collect(cx, counts.iter().map(|count| W::of(count.0 as usize)))?)));
        }
        let sink = |chunk: &Chunk<W>| {
            outlet.used.store(true, Ordering::Relaxed);
            let starts = (0..chunk.len()).step_by(outlet.batch_size);
            starts.into_iter().try_for_each(|start| {
                (outlet.send)(output.batch(chunk, start..chunk.len().min(start + outlet.batch_size))?)
            })
        };
        self.with_input(all, |input| engine::count(cx, input, &sink))
    }

    fn with_input<W, T>(&self, weights: Vec<(VarId, Arc<Buffer<W>>)>, run: impl FnOnce(&Input<W>) -> T) -> T {
        let (query, options) = (&self.task.query, self.exec.spec.options);
        let evaluator = &|expr, args: &[VarId], columns: &[&[u32]]| self.decide(expr, args, columns);
        run(&Input { query, tables: &self.database.relations(query), weights, evaluator, options })
    }

    /// Has DataFusion evaluate a predicate on decoded arguments.
    fn decide(&self, expr: ExprId, args: &[VarId], columns: &[&[u32]]) -> Result<Vec<bool>> {
        let expr = &self.exec.exprs[expr];
        let arguments = izip!(args, columns, expr.arguments.fields()).map(|(&var, codes, field)| {
            self.database.dictionary(&self.task.query, var).decode(codes, field.data_type())
        });
        let verdicts = expr.evaluate(arguments.collect::<Result<_>>()?, columns[0].len())?;
        Ok(verdicts
            .as_boolean_opt()
            .map_or_else(|| vec![false; verdicts.len()], |v| v.iter().map(|v| v == Some(true)).collect()))
    }
}
