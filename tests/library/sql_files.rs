//! Runs `sql-tests/*.slt`, each under every strategy unless it chooses its own.
//!
//! A query whose first line is `-- rewritten` must run through a decomposition with no stock join left; with
//! `-- partly rewritten` it may keep some. One with the line `-- mended by FIX` must fail without the extension.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::prelude::{SessionConfig, SessionContext};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner};

use crate::support::{STRATEGIES, cells, frame, physical_plan, run, session};

struct Database {
    ctx: SessionContext,
    /// `None` in a session that never had the extension.
    strategy: Option<&'static str>,
}

impl Database {
    async fn check_rewritten(&self, sql: &str) -> Result<()> {
        let (whole, partly) = (sql.starts_with("-- rewritten"), sql.starts_with("-- partly rewritten"));
        if (whole || partly) && self.strategy.is_some_and(|strategy| strategy != "relational") {
            let plan = physical_plan(&self.ctx, sql).await?;
            if !plan.contains("SharpCountExec") || (whole && plan.contains("JoinExec")) {
                return plan_err!("not rewritten:\n{plan}");
            }
        }
        Ok(())
    }
}

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        self.check_rewritten(sql).await?;
        let frame = if self.strategy.is_some() { frame(&self.ctx, sql).await? } else { self.ctx.sql(sql).await? };
        let types = vec![DefaultColumnType::Any; frame.schema().fields().len()];
        let mut rows = cells(&frame.collect().await?)?;
        if sql.starts_with("EXPLAIN") {
            // Of a plan, only our own lines are compared.
            let lines = rows.iter().flatten().flat_map(|cell| cell.lines()).filter_map(|line| line.split_once("┊ "));
            rows = lines.map(|(_, line)| vec![format!("|{line}")]).collect();
        }
        Ok(DBOutput::Rows { types, rows })
    }

    async fn shutdown(&mut self) {}
}

fn files_of(folder: &str) -> impl Iterator<Item = PathBuf> {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).read_dir().unwrap().map(|file| file.unwrap().path())
}

#[tokio::test]
async fn sql_files() {
    let mut failures = vec![];
    for path in files_of("sql-tests") {
        let chooses = std::fs::read_to_string(&path).unwrap().contains("SET sharpcq.strategy");
        for &strategy in &STRATEGIES[..if chooses { 1 } else { STRATEGIES.len() }] {
            let mut runner = Runner::new(|| async {
                let ctx = session();
                run(&ctx, &format!("SET sharpcq.strategy = '{strategy}'")).await;
                Ok(Database { ctx, strategy: Some(strategy) })
            });
            for record in sqllogictest::parse_file(&path).unwrap() {
                let error = runner.run_async(record).await.err();
                failures.extend(error.map(|error| format!("{strategy}: {}", error.display(false))));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Fails when an upgrade of DataFusion may have made a fix needless, and when a fix has no query that would tell.
#[tokio::test]
async fn fixes_are_needed() {
    let (mut needed, mut needless) = (BTreeSet::new(), vec![]);
    for path in files_of("sql-tests") {
        let mut runner = Runner::new(|| async {
            let ctx = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(3));
            Ok(Database { ctx, strategy: None })
        });
        for record in sqllogictest::parse_file(&path).unwrap() {
            let fix = match &record {
                Record::Query { sql, .. } => match sql.lines().find_map(|line| line.strip_prefix("-- mended by ")) {
                    Some(fix) => Some((fix.to_owned(), sql.clone())),
                    None => continue,
                },
                _ => None,
            };
            match (fix, runner.run_async(record).await) {
                (Some((fix, _)), Err(_)) => _ = needed.insert(fix),
                (Some((_, sql)), Ok(_)) => needless.push(sql),
                (None, _) => {}
            }
        }
    }
    assert!(needless.is_empty(), "DataFusion gets these right by itself:\n{}", needless.join("\n"));
    let modules = files_of("src/rules/fixes").map(|path| path.file_stem().unwrap().to_string_lossy().into_owned());
    assert_eq!(needed, modules.filter(|name| !["mod", "barrier"].contains(&name.as_str())).collect());
}
