//! `sharpcq bench`: the user's own queries, with and without the extension.

use std::io::{self, Write};
use std::process::ExitCode;

use datafusion::common::config_err;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use sharpcq_compare::{Effort, Query, chart, compare, table};

use crate::args::BenchArgs;
use crate::draw::save;
use crate::interrupt;
use crate::progress::{self, Progress};
use crate::session::Session;
use crate::shell::{Shell, plannable};

pub async fn run(args: BenchArgs) -> Result<ExitCode> {
    let finished = interrupt::cancellable(bench(&args)).await.transpose()?;
    Ok(finished.map_or(ExitCode::from(interrupt::EXIT_STATUS), |()| ExitCode::SUCCESS))
}

async fn bench(args: &BenchArgs) -> Result<()> {
    let queries: Vec<_> = args.queries.iter().chain(&args.command).collect();
    if args.naive_query.is_some() && queries.len() > 1 {
        return config_err!("--naive-query goes with a single query");
    }
    let shell = Shell::set_up(Session::new(&args.session, &[]).await?, &args.file).await?;
    let ctx = &shell.session.ctx;
    let (on, off) = (switched(ctx, "true")?, switched(ctx, "false")?);
    let limits = Effort { runs: args.runs, naive_time: args.time_limit, naive_memory: args.naive_memory };
    let mut comparisons = Vec::new();
    for (index, sql) in queries.into_iter().enumerate() {
        let name = format!("query {}", index + 1);
        let _progress = Progress::start(&format!("Timing {name}"));
        // Planning also examines the files that the query names, which is no part of either plan's time.
        let sql = plannable(&ctx.state(), sql).await.map_err(|error| shell.with_advice(error))?;
        let naive_sql = plannable(&ctx.state(), args.naive_query.as_ref().unwrap_or(&sql)).await?;
        let query = Query { name: &name, sql: &sql, naive_sql: &naive_sql };
        comparisons.push(compare([&on, &off], &query, &limits, |step| progress::note(step)).await?);
    }

    let report = match args.json {
        true => serde_json::to_string_pretty(&comparisons).map_err(io::Error::from)?,
        false => table(&comparisons)?,
    };
    writeln!(io::stdout(), "{report}")?;
    let rows: Vec<_> = comparisons.iter().map(|comparison| ("", comparison)).collect();
    args.chart.as_ref().map_or(Ok(()), |path| save(path, &chart(&rows)))
}

/// A copy of the session. The naive side keeps the rules for every statement, without which `COUNT(DISTINCT a, b)` has no
/// meaning and some subqueries have another answer.
fn switched(ctx: &SessionContext, enabled: &str) -> Result<SessionContext> {
    let mut state = ctx.state();
    state.config_mut().options_mut().set("sharpcq.enabled", enabled)?;
    Ok(SessionContext::new_with_state(state))
}
