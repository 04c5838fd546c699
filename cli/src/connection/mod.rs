//! The shell's session for a program that gives it statements one call at a time, and prints nothing.

mod depth;
mod parameters;

use std::sync::{Arc, OnceLock};

use clap::Parser;
use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::catalog::TableProvider;
use datafusion::common::{config_datafusion_err, internal_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, SetVariable, Statement};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::{TryStreamExt, future};
use itertools::Itertools;
use sharpcq_compare::{Comparison, Effort, Query};

use self::depth::{MAX_DEPTH, check_depth};
use self::parameters::Bound;
pub use self::parameters::Parameters;
use crate::args::{self, Cli, ShellArgs};
use crate::draw::{self, Explained};
use crate::files::Note;
use crate::session::{Session, with_functions};
use crate::shell::{Planned, Tokens, plannable, planned, quiet};
use crate::stores::{WithStores, names_a_store};

/// What a connection starts with.
pub struct Setup {
    /// As for `--memory-limit`.
    pub memory_limit: Option<String>,
    /// As for `--workers`.
    pub workers: Vec<String>,
    /// As for `SET`.
    pub settings: Vec<(String, String)>,
    /// Gets what the shell would say of the files that it reads, and of workers that it loses.
    pub listener: fn(Note),
}

/// How a query is counted.
pub struct Explanation {
    /// What `EXPLAIN` prints.
    pub text: String,
    /// What `sharpcq_explain` gives.
    pub rows: Vec<RecordBatch>,
    /// What `sharpcq draw` writes, if there is a decomposition.
    pub svg: Option<String>,
}

/// A session like the shell's.
pub struct Connection {
    session: Session,
}

impl Connection {
    /// Must be called on a multi-threaded runtime.
    pub async fn open(setup: Setup) -> Result<Self> {
        let ShellArgs { session: mut args, mut cluster, .. } = Cli::parse_from(["sharpcq"]).shell;
        args.resources.memory_limit = setup.memory_limit.as_deref().map(Self::size).transpose()?;
        let worker = |url: &String| args::worker_url(url).map_err(|why| config_datafusion_err!("{url:?}: {why}"));
        cluster.workers = setup.workers.iter().map(worker).try_collect()?;
        let session = Session::new(&args, &cluster, setup.listener).await?;
        for (variable, value) in setup.settings {
            let set = Statement::SetVariable(SetVariable { variable, value });
            session.ctx.execute_logical_plan(LogicalPlan::Statement(set)).await?;
        }
        Ok(Self { session })
    }

    /// The bytes that a size such as `512m` stands for.
    pub fn size(text: &str) -> Result<usize> {
        args::size(text).map_err(|why| config_datafusion_err!("{text:?}: {why}"))
    }

    /// The DataFusion session.
    pub fn context(&self) -> &SessionContext {
        &self.session.ctx
    }

    /// Makes a table of a file, a folder, a pattern or a URL, as `--table` does.
    pub async fn add_table(&self, name: &str, location: &str) -> Result<()> {
        self.session.files.add_table(self.context(), name, location).await
    }

    /// Gives `name` to `table`, in place of any other that has it.
    pub fn replace_table(&self, name: &str, table: Arc<dyn TableProvider>) {
        self.session.files.replace_table(name, table);
    }

    /// Runs the statements of `script`, and gives the plan of the last one's result. If that is a query, it has not run.
    /// `parameters` are those of the last.
    pub async fn run(&self, script: &str, parameters: &Parameters) -> Result<LogicalPlan> {
        let statements = self.statements(script);
        let Some((last, earlier)) = statements.split_last() else { return plan_err!("there is no statement") };
        for sql in earlier {
            let result = self.run_one(sql, &Parameters::default()).await?;
            result.execute_stream().await?.try_for_each(|_| future::ok(())).await?;
        }
        Ok(self.run_one(last, parameters).await?.into_unoptimized_plan())
    }

    /// Reads the inputs of a query, but does not count.
    pub async fn explain(&self, sql: &str, parameters: &Parameters) -> Result<Explanation> {
        let bound = self.bind(sql, parameters)?;
        let ctx = with_functions(self.context(), &bound.functions);
        let sql = plannable(&ctx.state(), &bound.sql).await?;
        let plans = ctx.sql(&format!("EXPLAIN {sql}")).await?.collect().await?;
        let text = plans.iter().flat_map(|batch| batch["plan"].as_string::<i32>()).flatten().join("\n");
        let rows = draw::explain(&ctx, &sql).await?;
        Ok(Explanation { text, svg: draw::svg(&Explained::all(&rows)?)?, rows })
    }

    /// As `sharpcq bench`.
    pub async fn bench(&self, query: &Query<'_>, parameters: &Parameters, limits: &Effort) -> Result<Comparison> {
        let (ours, naive) = (self.bind(query.sql, parameters)?, self.bind(query.naive_sql, parameters)?);
        let ctx = with_functions(self.context(), &ours.functions);
        crate::bench::measure(&ctx, &Query { sql: &ours.sql, naive_sql: &naive.sql, ..*query }, limits, |_| ()).await
    }

    fn tokens(&self, sql: &str) -> Tokens {
        Tokens::of(sql, self.context().state_ref().read().config_options().sql_parser.dialect)
    }

    fn bind(&self, sql: &str, parameters: &Parameters) -> Result<Bound> {
        let tokens = self.tokens(sql);
        if tokens.tokens.len() > MAX_DEPTH {
            let state = self.context().state();
            let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect);
            statement.iter().try_for_each(check_depth)?;
        }
        parameters.bind(sql, &tokens)
    }

    fn statements<'a>(&self, script: &'a str) -> Vec<&'a str> {
        let Some(tokens) = self.tokens(script).whole() else { return vec![script] };
        let statements = tokens.split(|(token, _)| *token == Token::SemiColon);
        statements.filter_map(|own| Some(&script[own.first()?.1.start..own.last()?.1.end])).collect()
    }

    async fn run_one(&self, sql: &str, parameters: &Parameters) -> Result<DataFrame> {
        let (ctx, bound) = (self.context(), self.bind(sql, parameters)?);
        let Planned { sql, resolved, plan } =
            planned(&with_functions(ctx, &bound.functions).state(), &bound.sql).await?;
        if !names_a_store(&resolved) {
            let result = ctx.execute_logical_plan(plan).await?;
            let writes = matches!(result.logical_plan(), LogicalPlan::Dml(_) | LogicalPlan::Analyze(_));
            return if writes { ctx.read_batches(result.collect().await?) } else { Ok(result) };
        }
        let (result, nothing) =
            (OnceLock::new(), DataFrame::new(ctx.state(), LogicalPlanBuilder::empty(false).build()?));
        let to_print = &|own| {
            result.get_or_init(|| own);
            nothing.clone()
        };
        let stores = WithStores { ctx, statement: resolved, functions: &bound.functions, to_print };
        stores.run(&sql, &quiet(&self.session)).await?;
        result.into_inner().ok_or_else(|| internal_datafusion_err!("the statement did not run"))
    }
}
