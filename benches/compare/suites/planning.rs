//! How much time does the extension add to planning?
//!
//! The baseline is a session without the extension. The decomposition is chosen only once the inputs are loaded, so the
//! suite also runs each rewritten plan on tables of two rows, where that choice is most of the work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use datafusion_sharpcq::SharpCqContextExt;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;

use crate::measure::{is_rewritten, median};
use crate::options::Options;
use crate::progress;
use crate::report::Report;

/// A statement is planned this often, or until its time is up.
const ROUNDS: usize = 1001;
const TIME: Duration = Duration::from_secs(4);
const SMALL_JOIN: usize = 10;
const GRID_SIDE: usize = 8;
const LARGE_JOIN: usize = GRID_SIDE * GRID_SIDE;

#[derive(Serialize)]
struct Row {
    name: String,
    rounds: usize,
    stock_seconds: f64,
    sharpcq_seconds: f64,
    /// The median difference within a round.
    added_seconds: f64,
    /// The part of `sharpcq_seconds` from the optimised logical plan to the physical one.
    physical_seconds: f64,
    /// `None` if the statement is not rewritten.
    run_seconds: Option<f64>,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let statements = statements().into_iter().filter(|(name, _)| options.selects(name)).collect_vec();
    if statements.is_empty() {
        return Ok(None);
    }
    let stock = with_tables(SessionContext::new()).await?;
    let extended = with_tables(SessionContext::new().enable_sharpcq()).await?;

    let mut rows = vec![];
    for (index, (name, sql)) in statements.iter().enumerate() {
        progress::item(index, statements.len(), name);
        rows.push(measure(name, sql, &stock, &extended, options.runs(ROUNDS)).await?);
    }
    let report = Report::new(
        &rows,
        &[
            ("statement", |row| row.name.clone()),
            ("stock", |row| time(row.stock_seconds)),
            ("sharpcq", |row| time(row.sharpcq_seconds)),
            ("added", |row| time(row.added_seconds)),
            ("sharpcq physical", |row| time(row.physical_seconds)),
            ("run on two rows", |row| row.run_seconds.map_or("not rewritten".into(), time)),
        ],
    )?;
    let report = report
        .with_note("Added time is negative where the rewrite spares DataFusion the planning of the joins.")
        .with_note("`sharpcq physical` is all of physical planning, which includes recognition and the core.")
        .with_note("`run on two rows` includes the search for a decomposition.");
    Ok(Some(report))
}

async fn measure(name: &str, sql: &str, stock: &SessionState, extended: &SessionState, rounds: usize) -> Result<Row> {
    let (start, mut samples, mut runs) = (Instant::now(), vec![], vec![]);
    let rewritten = is_rewritten(plan(extended, sql).await?.1.as_ref());
    while samples.is_empty() || (samples.len() < rounds && start.elapsed() < TIME) {
        // Whichever goes second finds warmer caches, so the order alternates.
        let ((theirs, _), (ours, physical)) = if samples.len().is_multiple_of(2) {
            (plan(stock, sql).await?, plan(extended, sql).await?)
        } else {
            let first = plan(extended, sql).await?;
            (plan(stock, sql).await?, first)
        };
        samples.push((theirs, ours));
        if rewritten {
            let start = Instant::now();
            collect(physical, extended.task_ctx()).await?;
            runs.push(start.elapsed().as_secs_f64());
        }
    }
    Ok(Row {
        name: name.into(),
        rounds: samples.len(),
        stock_seconds: median(samples.iter().map(|(theirs, _)| theirs.total)),
        sharpcq_seconds: median(samples.iter().map(|(_, ours)| ours.total)),
        added_seconds: median(samples.iter().map(|(theirs, ours)| ours.total - theirs.total)),
        physical_seconds: median(samples.iter().map(|(_, ours)| ours.physical)),
        run_seconds: rewritten.then(|| median(runs)),
    })
}

struct Seconds {
    total: f64,
    physical: f64,
}

async fn plan(state: &SessionState, sql: &str) -> Result<(Seconds, Arc<dyn ExecutionPlan>)> {
    let start = Instant::now();
    let logical = state.optimize(&state.create_logical_plan(sql).await?)?;
    let optimised = Instant::now();
    let physical = state.query_planner().create_physical_plan(&logical, state).await?;
    Ok((Seconds { total: start.elapsed().as_secs_f64(), physical: optimised.elapsed().as_secs_f64() }, physical))
}

async fn with_tables(ctx: SessionContext) -> Result<SessionState> {
    for table in 0..SMALL_JOIN {
        let columns = "src INT, dst INT, up INT, down INT";
        ctx.sql(&format!("CREATE TABLE r{table} ({columns}) AS VALUES (1, 1, 1, 1), (2, 2, 2, 2)")).await?;
    }
    Ok(ctx.state())
}

/// Each statement with its name. The large joins have copies of one table, the hard case for the core.
fn statements() -> Vec<(String, String)> {
    let tables = LARGE_JOIN;
    let path = |a: usize, b: usize| (a + 1 == b).then(|| format!("t{a}.dst = t{b}.src"));
    let star = |a, b| (a == 0).then(|| format!("t0.up = t{b}.up"));
    let grid = |a: usize, b: usize| match a + GRID_SIDE == b {
        true => Some(format!("t{a}.down = t{b}.up")),
        false => path(a, b).filter(|_| !b.is_multiple_of(GRID_SIDE)),
    };
    // The tables are the edges of a complete graph. Each end is joined to the first edge that has its vertex.
    let edges = (1..).flat_map(|dst| (0..dst).map(move |src| [src, dst])).take(tables).collect_vec();
    let ends = || (0..tables).flat_map(|table| [(table, "src", edges[table][0]), (table, "dst", edges[table][1])]);
    let clique = |a, b| {
        let mut shared = ends().filter(|end| end.0 == b).filter_map(|(_, own, vertex)| {
            let (first, column, _) = ends().find(|end| end.2 == vertex)?;
            (first == a).then(|| format!("t{a}.{column} = t{b}.{own}"))
        });
        Some(shared.join(" AND ")).filter(|condition| !condition.is_empty())
    };
    vec![
        ("nothing to rewrite".into(), "SELECT src, SUM(dst) FROM r0 WHERE up > 1 GROUP BY src ORDER BY 2".into()),
        ("join without a count".into(), "SELECT r0.src, r1.dst FROM r0 JOIN r1 ON r0.dst = r1.src".into()),
        (format!("{SMALL_JOIN}-table join"), count(SMALL_JOIN, |table| table, path)),
        (format!("{tables}-table path"), count(tables, |_| 0, path)),
        (format!("{tables}-table star"), count(tables, |_| 0, star)),
        (format!("{tables}-table grid"), count(tables, |_| 0, grid)),
        (format!("{tables}-table clique"), count(tables, |_| 0, clique)),
    ]
}

/// Counts the distinct pairs at the ends of a join. `on` gives the condition between an earlier table and a later one.
fn count(tables: usize, relation: impl Fn(usize) -> usize, on: impl Fn(usize, usize) -> Option<String>) -> String {
    let join = |b| format!("JOIN r{} t{b} ON {}", relation(b), (0..b).filter_map(|a| on(a, b)).join(" AND "));
    format!("SELECT COUNT(DISTINCT (t0.src, t{}.dst)) FROM r0 t0 {}", tables - 1, (1..tables).map(join).join(" "))
}
