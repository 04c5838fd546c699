//! The command line.

use std::time::Duration;

pub const USAGE: &str = "\
Usage: cargo bench --bench compare -- [SUITE]... [OPTION]...

Suites (all by default):
  queries    time and memory against the naive plan, with a chart
  scaling    time and memory at ten times the input
  large      100 million rows, against a bare scan and a tenth of them
  threads    one partition against two
  tpch       the 22 TPC-H queries with the extension on and off
  bound      everyday statements against 1.15 times their plain time, plus 2 ms
  planning   the time that the extension adds to planning
  cancel     the time from dropping a stream until its memory is free

Options:
  --only TEXT           only the queries whose name contains TEXT
  --time-limit SECONDS  when `queries` cuts off a naive plan [default: 5]
  --rounds N            has `bound` time every statement in at least N rounds
  --quick               tiny inputs, to check that everything runs; implied by a debug build";

/// The bytes that a naive plan may reserve. Past them it spills, or counts as cut off.
pub const NAIVE_MEMORY: usize = 4 << 30;

#[derive(Clone, Copy)]
pub enum Suite {
    Queries,
    Scaling,
    Large,
    Threads,
    Tpch,
    Bound,
    Planning,
    Cancel,
}

impl Suite {
    pub const ALL: [Self; 8] = [
        Self::Queries,
        Self::Scaling,
        Self::Large,
        Self::Threads,
        Self::Tpch,
        Self::Bound,
        Self::Planning,
        Self::Cancel,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Queries => "queries",
            Self::Scaling => "scaling",
            Self::Large => "large",
            Self::Threads => "threads",
            Self::Tpch => "tpch",
            Self::Bound => "bound",
            Self::Planning => "planning",
            Self::Cancel => "cancel",
        }
    }
}

pub struct Options {
    pub suites: Vec<Suite>,
    pub time_limit: Duration,
    pub rounds: usize,
    pub quick: bool,
    pub help: bool,
    only: String,
}

impl Options {
    pub fn parse(args: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut options = Self {
            suites: vec![],
            time_limit: Duration::from_secs(5),
            rounds: 1,
            quick: cfg!(debug_assertions),
            help: false,
            only: String::new(),
        };
        // Cargo appends `--bench`, which must not be taken for an option's value.
        let mut args = args.filter(|arg| arg != "--bench");
        while let Some(arg) = args.next() {
            match arg.as_str() {
                "-h" | "--help" => options.help = true,
                "--quick" => options.quick = true,
                "--only" => options.only = args.next().ok_or("--only needs a part of a query's name")?,
                "--rounds" => {
                    let rounds = args.next().and_then(|text| text.parse().ok()).filter(|&rounds| rounds > 0);
                    options.rounds = rounds.ok_or("--rounds needs a positive whole number")?;
                }
                "--time-limit" => {
                    let limit = args.next().and_then(|text| Duration::try_from_secs_f64(text.parse().ok()?).ok());
                    let limit = limit.filter(|limit| !limit.is_zero());
                    options.time_limit = limit.ok_or("--time-limit needs a positive number of seconds")?;
                }
                _ => {
                    let suite = Suite::ALL.into_iter().find(|suite| suite.name() == arg);
                    options.suites.push(suite.ok_or(format!("there is no suite or option '{arg}'"))?);
                }
            }
        }
        if options.suites.is_empty() {
            options.suites = Suite::ALL.to_vec();
        }
        Ok(options)
    }

    pub fn selects(&self, name: &str) -> bool {
        name.contains(&self.only)
    }

    /// The size of generated data that is `full` in a real run.
    pub fn scale(&self, full: f64) -> f64 {
        if self.quick { full / 100.0 } else { full }
    }

    /// The repetitions of a measurement that has `full` of them in a real run.
    pub fn runs(&self, full: usize) -> usize {
        if self.quick { 1 } else { full }
    }
}
