//! The choice between the stock plan, stock operators along a decomposition, and our operator. It runs no plan.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::MemoryLimit;
use futures::future::try_join_all;
use itertools::Itertools;
use sharpcq_core::decompose::{Statistics, structural};
use sharpcq_core::query::VarSet;

use super::foresight::foreseen_loss;
use super::rewriter::Rewriter;
use super::sizes::{self, statistics_around};
use crate::config::{Settings, Strategy};
use crate::exec::{Contest, First, HostExpr, Job, Loss, SharpCountExec, WORTH_WAITING, by_statistics, may_lose};
use crate::identity::{is_repeatable, keeps_no_state, reads_work_table};
use crate::placement::{is_coordinator, is_spread, locator};
use crate::plan::Spec;
use crate::recognize::{Recognized, Rival};

pub enum Choice {
    /// With the reason.
    Stock(String),
    Relational(String),
    /// With the plan that starts, if the choice is made again while the statement runs.
    Count(Option<First>),
}

impl Choice {
    /// Why the stock plan starts, if the count has been weighed already.
    pub fn foreseen_loss(&self) -> Option<Loss> {
        if let Self::Count(Some(First::Stock(loss))) = self { *loss } else { None }
    }
}

/// The choice, and the operator, whose inputs had to be planned for their statistics whatever the choice.
pub async fn choose(
    rewriter: &Rewriter,
    recognized: &Recognized,
    session: &dyn Session,
) -> Result<(Choice, SharpCountExec)> {
    let settings = Settings::of(session.config_options());
    let inputs = try_join_all(recognized.inputs.iter().map(|input| rewriter.plan_part(input.clone(), session))).await?;
    let exprs = recognized.exprs.iter().map(|(expr, schema)| {
        Ok(HostExpr {
            expr: session.create_physical_expr(expr.clone(), schema)?,
            arguments: Arc::clone(schema.inner()),
        })
    });
    let exprs: Vec<_> = exprs.collect::<Result<_>>()?;
    let (statistics, unprojected): (Vec<_>, _) = inputs.iter().map(statistics_around).collect::<Result<_>>()?;
    let repeatable = || recognized.inputs.iter().all(is_repeatable);
    let whole = !is_coordinator(session.config())
        && matches!(session.runtime_env().memory_pool.memory_limit(), MemoryLimit::Infinite);
    let rows = inputs.iter().zip(&statistics).map(|(input, statistics)| sizes::rows(input, statistics)).collect_vec();
    // Otherwise the choice is final, and rests on statistics.
    let can_replan = can_replan(recognized, session);
    let is_reviewed = can_replan && matches!(recognized.rival, Rival::Weighed(..));
    let weighed = if let Rival::Weighed(usual, _) | Rival::Burdened(usual, _) = &recognized.rival {
        let (schemas, batch_size) =
            (inputs.iter().map(|input| input.schema()).collect(), session.config().batch_size());
        Some(Arc::new(Contest {
            usual: usual.clone(),
            exprs: exprs.clone(),
            schemas,
            statistics,
            unprojected,
            rows: rows.clone(),
            unfiltered: inputs.iter().map(sizes::unfiltered).collect(),
            batch_size,
            is_reviewed,
        }))
    } else {
        None
    };
    let contest = weighed.clone().filter(|_| matches!(recognized.rival, Rival::Weighed(..)));
    let reviewed = weighed.clone().filter(|_| is_reviewed);
    let mut spec = Spec {
        plan: recognized.plan.clone(),
        options: settings.options(),
        last: reviewed.as_ref().and_then(|contest| sizes::held(&contest.usual, &rows)),
        rows,
        notes: recognized.notes.clone(),
        can_start_over: !is_coordinator(session.config()) && recognized.inputs.iter().all(keeps_no_state),
        on_cluster: is_coordinator(session.config()),
        shared: is_coordinator(session.config()) && repeatable(),
        workers: None,
        grids: vec![],
        dealt: vec![],
        whole,
        merged: whole && recognized.finish.is_aligned,
        // A group that one task drops must be dropped by all.
        best: recognized.best().filter(|_| whole || recognized.plan.tasks.len() == 1),
    };
    // A source that would not wait for keys anyway is held back only for a verdict that is in doubt.
    if let Some((last, contest)) = spec.last.zip(reviewed.as_ref())
        && spec.rows[last].is_some_and(|rows| rows < WORTH_WAITING)
        && !may_lose(&spec, contest)
    {
        spec.last = None;
    }

    let spec = Arc::new(spec);
    let count = SharpCountExec::new(
        Job::new(Arc::clone(&spec), exprs, inputs.clone(), Arc::clone(&recognized.schema), locator(session.config()))
            .with_contest(reviewed),
    );
    // With one input that is yet to be read, no join can be measured.
    let is_final = !can_replan || (spec.last.is_some() && inputs.len() == 1);
    // On workers nothing stops a stock join that multiplies rows, or that shuffles a heavy key to one of them.
    let may_guess = |own: &Contest| !spec.on_cluster || own.usual.branches.iter().all(|chain| chain.tables.len() <= 1);
    let tasks = || 0..spec.plan.tasks.len();
    let choice = if !count.is_bounded() {
        Choice::Stock("an input is unbounded, and a count needs all its rows: give it a LIMIT".into())
    } else if let Some(width) = tasks().find_map(|task| excess_width(&spec, task, settings.strategy)) {
        Choice::Stock(format!(
            "the narrowest decomposition found has width {width}, above sharpcq.max_width: raise that setting"
        ))
    } else if settings.strategy == Strategy::Relational && repeatable() {
        Choice::Relational("forced by sharpcq.strategy".into())
    } else if settings.strategy != Strategy::Auto {
        Choice::Count(None)
    } else if let Some(verdict) =
        contest.filter(|own| is_final && may_guess(own)).and_then(|own| by_statistics(&spec, &own))
    {
        Choice::Stock(format!("by their statistics {verdict}"))
    } else if spec.shared
        && !spec.plan.has_inequalities()
        && inputs.iter().any(|input| is_spread(input, session.config()))
        && tasks().all(|task| spec.structural(task).root.is_linear())
    {
        Choice::Relational("width 1: every step can be shuffled across the cluster".into())
    } else if let Some(contest) = weighed.filter(|_| can_replan)
        && let Some(loss) = foreseen_loss(rewriter, recognized, (&spec, &contest), &inputs, session).await
    {
        Choice::Count(Some(First::Stock(Some(loss))))
    } else {
        Choice::Count(match recognized.rival {
            _ if is_reviewed => Some(First::Count),
            Rival::GoesFirst if can_replan => Some(First::Stock(None)),
            _ => None,
        })
    };
    Ok((choice, count))
}

/// Whether another plan can be made while the statement runs.
pub fn can_replan(recognized: &Recognized, session: &dyn Session) -> bool {
    session.as_any().is::<SessionState>()
        && !is_coordinator(session.config())
        && !recognized.inputs.iter().any(reads_work_table)
}

/// The width of a task, if no plan that the strategy allows can stay within the limit.
fn excess_width(spec: &Spec, task: usize, strategy: Strategy) -> Option<usize> {
    let (graph, limits) = (spec.plan.tasks[task].query.hypergraph(), spec.options.limits);
    if graph.atoms.len() <= limits.max_width {
        return None;
    }
    // Which variables can be promoted shows only in the data. At best it is all of them.
    let may_promote = matches!(strategy, Strategy::Auto | Strategy::Hybrid);
    let graph = graph.promote(if may_promote { graph.existential() } else { VarSet::EMPTY });
    let plan = structural(&graph, &Statistics::uniform(&graph), limits);
    Some(plan.decomposition.width(&graph)).filter(|&width| width > limits.max_width)
}
