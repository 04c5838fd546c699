//! Runs `sql-tests/*.slt`, each under every strategy unless it chooses its own.
//!
//! A query whose first line is `-- rewritten` must run through a decomposition with no stock join left; with
//! `-- partly rewritten` it may keep some.

use std::path::Path;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::{STRATEGIES, cells, frame, physical_plan, run, session};

struct Database {
    ctx: SessionContext,
    strategy: &'static str,
}

impl Database {
    async fn check_rewritten(&self, sql: &str) -> Result<()> {
        let (whole, partly) = (sql.starts_with("-- rewritten"), sql.starts_with("-- partly rewritten"));
        if (whole || partly) && self.strategy != "relational" {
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
        let frame = frame(&self.ctx, sql).await?;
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

#[tokio::test]
async fn sql_files() {
    let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("sql-tests").read_dir().unwrap();
    let mut failures = vec![];
    for path in files.map(|file| file.unwrap().path()) {
        let chooses = std::fs::read_to_string(&path).unwrap().contains("SET sharpcq.strategy");
        for &strategy in &STRATEGIES[..if chooses { 1 } else { STRATEGIES.len() }] {
            let mut runner = Runner::new(|| async {
                let ctx = session();
                run(&ctx, &format!("SET sharpcq.strategy = '{strategy}'")).await;
                Ok(Database { ctx, strategy })
            });
            for record in sqllogictest::parse_file(&path).unwrap() {
                let error = runner.run_async(record).await.err();
                failures.extend(error.map(|error| format!("{strategy}: {}", error.display(false))));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
