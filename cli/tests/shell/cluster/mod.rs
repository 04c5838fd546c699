//! Real worker processes on loopback.

mod access;
mod answers;
mod grids;
mod losses;
mod s3;
mod stores;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command};

use crate::harness::{BINARY, Run, Sandbox};

const MAKE_EDGES: &str = "
    COPY (SELECT value % 211 AS src, NULLIF(value * value % 199, 4) AS dst, value % 5 AS kind FROM range(1500))
    TO 'edges.parquet' OPTIONS ('format.max_row_group_size' 100);
    COPY (SELECT * FROM 'edges.parquet') TO 'edges.csv';
    COPY (SELECT * FROM 'edges.parquet') TO 'edges.json';
    COPY (SELECT * FROM 'edges.parquet') TO 'edges.arrow';
    COPY (SELECT * FROM 'edges.parquet') TO 'edges.csv.gz' STORED AS CSV OPTIONS ('format.compression' gzip)";
/// Makes every file count as large.
const SPREAD: &str = "
    SET distributed.file_scan_config_bytes_per_partition = 1; SET datafusion.optimizer.repartition_file_min_size = 1;";

const PAIRS: &str = "SELECT count(DISTINCT a.src, b.dst) AS n FROM e a JOIN e b ON a.dst = b.src";
const PATHS: &str = "SELECT count(*) AS n FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src";

/// A process that does not outlive its test.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

struct Worker {
    process: Process,
    url: String,
}

impl Worker {
    fn start(sandbox: &Sandbox, address: &str, token: &str) -> Self {
        Self::spawn(sandbox.command(BINARY).env("SHARPCQ_TOKEN", token).args(["worker", "--listen", address]))
    }

    fn spawn(command: &mut Command) -> Self {
        let mut process = Process(command.spawn().unwrap());
        let mut line = String::new();
        BufReader::new(process.0.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        Self { process, url: line.trim().strip_prefix("Listening on ").expect(&line).to_owned() }
    }
}

struct Cluster {
    workers: Vec<Worker>,
    sandbox: Sandbox,
}

impl Cluster {
    fn start(workers: usize, token: &str) -> Self {
        let mut cluster = Self { workers: vec![], sandbox: Sandbox::new() };
        cluster.sandbox.sql(&[], MAKE_EDGES).ok();
        cluster.add(workers, |worker| worker.env("SHARPCQ_TOKEN", token));
        cluster
    }

    fn add(&mut self, workers: usize, set_up: impl Fn(&mut Command) -> &mut Command) {
        let start = |_| Worker::spawn(set_up(self.sandbox.command(BINARY).args(["worker", "--listen", "127.0.0.1:0"])));
        self.workers.extend((0..workers).map(start));
    }

    fn shell(&self, token: &str) -> Command {
        self.shell_for(self.workers.iter().map(|worker| worker.url.as_str()).collect(), token)
    }

    fn shell_for(&self, urls: Vec<&str>, token: &str) -> Command {
        let mut command = self.sandbox.command(BINARY);
        command.env("SHARPCQ_TOKEN", token).env("DATAFUSION_EXECUTION_TARGET_PARTITIONS", "2");
        command.args(["-q", "--format", "csv", "--table", "e=edges.parquet", "--workers", &urls.join(",")]);
        command
    }

    fn sql(&self, sql: &str) -> Run {
        run(&mut self.shell(""), sql)
    }

    /// What one process prints.
    fn expected(&self, sql: &str) -> String {
        self.sandbox.sql(&["--table", "e=edges.parquet"], sql).ok().to_owned()
    }

    /// Checks a script with the files as small as they are, and again as if they were large.
    #[track_caller]
    fn agrees(&self, sql: &str) {
        let expected = self.expected(sql);
        self.sql(sql).prints(&expected);
        self.sql(&format!("{SPREAD} {sql}")).prints(&expected);
    }
}

/// A metric of the count on each task, from `EXPLAIN ANALYZE VERBOSE`.
fn by_task<'a>(run: &'a Run, metric: &str) -> Vec<&'a str> {
    let full = run.ok().split_once("Plan with Full Metrics").unwrap().1;
    let line = full.lines().find(|line| line.contains("passes={")).expect(full);
    let values = line.split_once(&format!("{metric}={{")).expect(line).1.split_once('}').unwrap().0;
    values.split(", ").map(|value| value.split_once(':').unwrap().1).collect()
}

fn run(shell: &mut Command, sql: &str) -> Run {
    shell.args(["-c", sql]).output().unwrap().into()
}
