//! Runs one statement in one world, and judges what comes out.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::time::Duration;

use datafusion::common::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use itertools::Itertools;

use super::brute_force::{Answer, Stop, evaluate};
use super::spelling::Dialect;
use super::syntax::Statement;
use super::world::{Extension, World};
use crate::support::{cells, frame};

const PATIENCE: Duration = Duration::from_secs(60);

/// The rows as text, sorted, or an error.
type Outcome = Result<Vec<String>, String>;

pub struct Case {
    pub world: World,
    pub statement: Statement,
    /// Values of `sharpcq.strategy`, or `off`.
    pub strategies: Vec<&'static str>,
    pub is_prepared: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The evaluator's answer.
    Right,
    /// The evaluator cannot run the statement, and a plain session gives the same.
    SameAsPlain,
    /// It is an error by SQL's rules, or too much for the evaluator, or only DataFusion knows it and does not answer.
    NoAnswerKnown,
    OutOfMemory,
    /// An expression fails on a row that the answer does not need, even with the rewrite off. Whether a subquery runs
    /// at all depends on the order of the joins that it becomes, and SQL leaves that open.
    FailsInSubquery,
    /// DataFusion's sort-merge join lacks some types, and says so only if a key spans two batches.
    FailsInSortMergeJoin,
    /// An error, where a plain session is not right either.
    FailsInPlainToo,
    /// A wrong answer, under a setting or on a value with which a plain session is not right either.
    WrongInPlainToo,
    Fault(Fault),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub strategy: &'static str,
    pub expected: Vec<String>,
    pub actual: Outcome,
    pub plain: Outcome,
}

impl Fault {
    /// What must stay the same while the case shrinks.
    pub fn kind(&self) -> (Option<String>, bool) {
        let start = |error: &String| error.chars().filter(|own| own.is_alphabetic()).take(40).collect();
        (self.actual.as_ref().err().map(start), self.plain.as_ref() == Ok(&self.expected))
    }
}

/// Sums of floats depend on the order of the rows in their last digits.
fn rounded(cell: String) -> String {
    let float = cell.parse::<f64>().ok().filter(|_| cell.contains('.'));
    float.map_or(cell, |float| format!("{float:.8e}"))
}

pub fn lines(rows: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    rows.into_iter().map(|row| row.into_iter().map(rounded).join(" ")).sorted().collect()
}

async fn query(ctx: SessionContext, script: Vec<String>, extension: Extension) -> Result<Vec<String>> {
    let mut batches = vec![];
    for sql in script {
        let frame = if extension == Extension::With { frame(&ctx, &sql).await } else { ctx.sql(&sql).await };
        batches = frame?.collect().await?;
    }
    Ok(lines(cells(&batches)?))
}

/// A panic or a hang is an error like any other.
async fn outcome(ctx: &SessionContext, script: Vec<String>, extension: Extension) -> Outcome {
    match tokio::time::timeout(PATIENCE, tokio::spawn(query(ctx.clone(), script, extension))).await {
        Ok(Ok(rows)) => rows.map_err(|error: DataFusionError| error.strip_backtrace()),
        Ok(Err(panic)) => Err(format!("panic: {}", panic.to_string().split_once("panicked").unwrap_or_default().1)),
        Err(_) => Err("no end".into()),
    }
}

impl Case {
    pub fn sql(&self) -> String {
        Dialect::DataFusion.statement(&self.statement)
    }

    fn script(&self) -> Vec<String> {
        match self.is_prepared {
            true => vec![format!("PREPARE q AS {}", self.sql()), "EXECUTE q".into()],
            false => vec![self.sql()],
        }
    }

    pub fn has_subquery(&self) -> bool {
        let sql = self.sql();
        let is_table = |(at, _): (usize, _)| ["FROM ", "JOIN ", "AS "].iter().any(|word| sql[..at].ends_with(word));
        !sql.match_indices("(SELECT").all(is_table)
    }

    pub fn answer(&self) -> Result<Answer, Stop> {
        evaluate(&self.statement, &self.world.tables)
    }

    /// What a session that never had the extension gives, without the rules `dropped`.
    async fn plain(&self, folder: &Path, dropped: &[&str]) -> Outcome {
        let ctx = self.world.session(Extension::Without, folder).await.map_err(|error| error.to_string())?;
        dropped.iter().for_each(|rule| assert!(ctx.remove_optimizer_rule(rule)));
        outcome(&ctx, self.script(), Extension::Without).await
    }

    /// The answer that a plain session gives with all the memory that it wants. Short of it, its nested-loop join errs.
    async fn reference(&self, folder: &Path) -> Outcome {
        let mut world = self.world.clone();
        world.memory_limit = None;
        let ctx = world.session(Extension::Without, folder).await.map_err(|error| error.to_string())?;
        outcome(&ctx, self.script(), Extension::Without).await
    }

    async fn ours(&self, folder: &Path, strategy: &str) -> Outcome {
        let ctx = self.world.session(Extension::With, folder).await.map_err(|error| error.to_string())?;
        let setting = if strategy == "off" { "enabled = false".into() } else { format!("strategy = '{strategy}'") };
        outcome(&ctx, [vec![format!("SET sharpcq.{setting}")], self.script()].concat(), Extension::With).await
    }

    /// The worst verdict among the strategies.
    pub async fn judge(&self) -> Verdict {
        let (world, folder) = (&self.world, tempfile::tempdir().unwrap());
        let folder = folder.path();
        // With DataFusion's own settings and everyday values, its faults are ours too.
        let mut is_strict = world.settings.is_empty() && !world.key.values.data_type().is_nested();
        let answer = self.answer();
        let has_special = answer.as_ref().is_ok_and(|answer| answer.met_special);
        is_strict &= !has_special;
        let (expected, agreement) = match answer {
            Ok(Answer { rows, .. }) => {
                (lines(rows.iter().map(|row| row.iter().map(|&value| world.show(value)).collect())), Verdict::Right)
            }
            Err(Stop::Foreign) if !self.may_misread_special_floats() => match self.reference(folder).await {
                Ok(rows) => (rows, Verdict::SameAsPlain),
                Err(_) => return Verdict::NoAnswerKnown,
            },
            Err(_) => return Verdict::NoAnswerKnown,
        };
        let mut worst = agreement.clone();
        for &strategy in &self.strategies {
            let actual = self.ours(folder, strategy).await;
            if actual.as_ref() == Ok(&expected) {
                continue;
            }
            let plain = self.plain(folder, &[]).await;
            let is_plain_right = plain.as_ref() == Ok(&expected);
            worst = worst.max(match &actual {
                Err(error) if world.memory_limit.is_some() && is_out_of_memory(error) => Verdict::OutOfMemory,
                Err(_) if !is_plain_right => Verdict::FailsInPlainToo,
                Err(error) if error.contains("sort merge join comparator") => Verdict::FailsInSortMergeJoin,
                Err(error) if self.fails_in_subquery(error, folder).await => Verdict::FailsInSubquery,
                Ok(_) if !is_plain_right && !is_strict => Verdict::WrongInPlainToo,
                // There `COUNT(t.*)` is right only by chance, and can make up for the two zeros of another count.
                Ok(_) if has_special && self.sql().contains(".*)") && self.ours(folder, "off").await == actual => {
                    Verdict::WrongInPlainToo
                }
                // The faults of a plain session that we mend come of moving filters.
                Ok(_)
                    if agreement == Verdict::SameAsPlain
                        && self.plain(folder, &["push_down_filter"]).await == actual =>
                {
                    Verdict::SameAsPlain
                }
                _ => return Verdict::Fault(Fault { strategy, expected, actual, plain }),
            });
        }
        worst
    }

    async fn fails_in_subquery(&self, error: &str, folder: &Path) -> bool {
        let is_of_value =
            |error: &str| ["Divide by zero", "more than one row", "overflow"].iter().any(|own| error.contains(own));
        let fails_too =
            |off: String| is_of_value(&off) || (self.world.memory_limit.is_some() && is_out_of_memory(&off));
        is_of_value(error) && self.has_subquery() && self.ours(folder, "off").await.is_err_and(fails_too)
    }

    /// DataFusion's grouped `MIN` and `MAX` and its distinct counts get those wrong, so a plain session cannot say what is right.
    fn may_misread_special_floats(&self) -> bool {
        let sql = self.sql();
        let misreads = sql.contains(".f") && ["MIN(", "MAX(", "(DISTINCT"].iter().any(|call| sql.contains(call));
        misreads && self.world.tables.iter().flatten().flatten().any(|value| value.is_special())
    }
}

/// The last three are how DataFusion's nested-loop join fails when it runs out, and starts its input a second time.
fn is_out_of_memory(error: &str) -> bool {
    [
        "Resources exhausted",
        "Not enough memory",
        "partition not used yet",
        "inner future panicked",
        "Too many consumers",
    ]
    .iter()
    .any(|own| error.contains(own))
}

impl Display for Case {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}{};", self.world, self.script().join(";\n"))
    }
}
