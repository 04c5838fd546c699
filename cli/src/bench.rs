//! `sharpcq bench`: the user's own queries, with and without the extension.

use std::io::{self, Write};
use std::process::ExitCode;

use datafusion::common::config_err;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use sharpcq_compare::{Comparison, Effort, Query, chart, compare, table};

use crate::args::BenchArgs;
use crate::draw::save;
use crate::files::Note;
use crate::interrupt;
use crate::progress::{self, Progress};
use crate::session::Session;
use crate::shell::{Shell, plannable};

pub async fn run(args: BenchArgs) -> Result<ExitCode> {
    let finished = interrupt::cancellable(bench(&args)).await.transpose()?;
    Ok(finished.map_or(ExitCode::from(interrupt::EXIT_STATUS), |()| ExitCode::SUCCESS))
}

async fn bench(args: &BenchArgs) -> Result<()> {
    let session = Session::new(&args.session, &Default::default(), Note::print).await?;
    let queries: Vec<_> = session.take_files(&args.queries).await?.into_iter().chain(&args.command).collect();
    if queries.is_empty() {
        return config_err!("give a query to time, in quotes");
    }
    if args.naive_query.is_some() && queries.len() > 1 {
        return config_err!("--naive-query goes with a single query");
    }
    let shell = Shell::set_up(session, &args.file).await?;
    let ctx = &shell.session.ctx;
    let limits = Effort { runs: args.runs, naive_time: args.time_limit, naive_memory: args.naive_memory };
    let mut comparisons = Vec::new();
    for (index, sql) in queries.into_iter().enumerate() {
        let name = format!("query {}", index + 1);
        let _progress = Progress::start(&format!("Timing {name}"));
        let query = Query { name: &name, sql, naive_sql: args.naive_query.as_ref().unwrap_or(sql) };
        let comparison = measure(ctx, &query, &limits, |step| progress::note(step)).await;
        comparisons.push(comparison.map_err(|error| shell.with_advice(error))?);
    }

    let report = match args.json {
        true => serde_json::to_string_pretty(&comparisons).map_err(io::Error::from)?,
        false => table(&comparisons)?,
    };
    writeln!(io::stdout(), "{report}")?;
    let rows: Vec<_> = comparisons.iter().map(|comparison| ("", comparison)).collect();
    args.chart.as_ref().map_or(Ok(()), |path| save(path, &chart(&rows)))
}

/// Times one query with the extension and without it.
pub async fn measure(
    ctx: &SessionContext,
    query: &Query<'_>,
    limits: &Effort,
    announce: impl Fn(&str),
) -> Result<Comparison> {
    // Planning also examines the files that the query names, which is no part of either plan's time.
    let sql = &plannable(&ctx.state(), query.sql).await?;
    let naive_sql = &plannable(&ctx.state(), query.naive_sql).await?;
    let (on, off) = (switched(ctx, "true")?, switched(ctx, "false")?);
    compare([&on, &off], &Query { sql, naive_sql, ..*query }, limits, announce).await
}

/// A copy of the session. The naive side keeps the rules for every statement, without which `COUNT(DISTINCT a, b)` has no
/// meaning and some subqueries have another answer.
fn switched(ctx: &SessionContext, enabled: &str) -> Result<SessionContext> {
    let mut state = ctx.state();
    state.config_mut().options_mut().set("sharpcq.enabled", enabled)?;
    Ok(SessionContext::new_with_state(state))
}
