//! Real worker processes on loopback.

use std::io::{BufRead, BufReader, Write};
use std::process::Child;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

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
const TAILED_TRIANGLES: &str = "
    SELECT count(*) AS n FROM e a, e b, e c, e d, e f
    WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src AND d.src = a.src AND f.src = d.dst";
const PAIRS_WITH_KIND: &str =
    "SELECT count(DISTINCT a.src, b.dst) FROM e a, e b, e big WHERE a.dst = b.src AND big.kind = b.dst";
const ENDLESS: &str = "
    SELECT count(DISTINCT a.src, b.value) FROM e a JOIN range(1000000000000000) b ON a.dst = b.value % 7 WHERE b.value % 2 = 3";

/// Long enough for a loaded machine, and far too short for [`ENDLESS`].
const PATIENCE: Duration = Duration::from_secs(30);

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
        let mut command = sandbox.command(BINARY);
        let mut process =
            Process(command.env("SHARPCQ_TOKEN", token).args(["worker", "--listen", address]).spawn().unwrap());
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
        let sandbox = Sandbox::new();
        sandbox.sql(&[], MAKE_EDGES).ok();
        Self { workers: (0..workers).map(|_| Worker::start(&sandbox, "127.0.0.1:0", token)).collect(), sandbox }
    }

    fn shell(&self, token: &str) -> std::process::Command {
        let urls: Vec<_> = self.workers.iter().map(|worker| worker.url.as_str()).collect();
        let mut command = self.sandbox.command(BINARY);
        command.env("SHARPCQ_TOKEN", token).env("DATAFUSION_EXECUTION_TARGET_PARTITIONS", "2");
        command.args(["-q", "--format", "csv", "--table", "e=edges.parquet", "--workers", &urls.join(",")]);
        command
    }

    fn sql(&self, sql: &str) -> Run {
        self.shell("").args(["-c", sql]).output().unwrap().into()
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

/// A shell that stays open between statements.
struct Conversation {
    process: Process,
    lines: Receiver<String>,
}

impl Conversation {
    fn open(cluster: &Cluster) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let process = Process(cluster.shell("").stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            BufReader::new(reader).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { process, lines }
    }

    fn say(&mut self, sql: &str) -> &Self {
        writeln!(self.process.0.stdin.as_mut().unwrap(), "{sql}; SELECT 'end' AS \"of reply\";").unwrap();
        self
    }

    fn reply(&self) -> String {
        let lines = std::iter::repeat_with(|| self.lines.recv_timeout(PATIENCE).expect("a prompt reply") + "\n");
        lines.take_while(|line| line != "end\n").filter(|line| line != "of reply\n").collect()
    }
}

/// A metric of the count on each task, from `EXPLAIN ANALYZE VERBOSE`.
fn by_task<'a>(run: &'a Run, metric: &str) -> Vec<&'a str> {
    let full = run.ok().split_once("Plan with Full Metrics").unwrap().1;
    let line = full.lines().find(|line| line.contains("passes={")).expect(full);
    let values = line.split_once(&format!("{metric}={{")).expect(line).1.split_once('}').unwrap().0;
    values.split(", ").map(|value| value.split_once(':').unwrap().1).collect()
}

#[track_caller]
fn assert_blames(reply: &str, url: &str) {
    assert!(reply.contains(&format!("worker {url} is unreachable or has stopped")), "{reply}");
    assert!(!reply.lines().any(|line| line.parse::<u64>().is_ok()), "{reply}");
}

#[test]
fn every_worker_counts_a_share() {
    let grouped = "SELECT a.src, count(DISTINCT b.dst) FROM e a JOIN e b ON a.dst = b.src GROUP BY a.src";
    for workers in 1..=3 {
        let cluster = Cluster::start(workers, "");
        cluster.agrees(PAIRS);
        let run = cluster.sql(&format!("EXPLAIN ANALYZE VERBOSE {grouped}"));
        let rows = by_task(run.shows(&["Stage 1"]), "output_rows");
        assert!(rows.len() == workers && !rows.contains(&"0"), "{rows:?}");
    }
}

#[test]
fn answers_are_those_of_one_process() {
    let queries = [
        PAIRS,
        PATHS,
        TAILED_TRIANGLES,
        PAIRS_WITH_KIND,
        "SELECT count(DISTINCT (a.src, c.dst)) FROM e a, e b, e c, e d WHERE a.dst = b.src AND b.dst = c.src AND d.src = c.dst",
        "SELECT a.kind, count(*), count(DISTINCT b.dst), sum(b.src), min(b.dst), avg(b.kind)
         FROM e a LEFT JOIN e b ON a.dst = b.src AND b.kind = 1 GROUP BY ROLLUP (a.kind) ORDER BY 1",
        "SELECT count(DISTINCT (a.src, b.src)) FROM e a JOIN e b ON a.dst = b.dst AND a.src + b.src < 100",
        "SELECT count(*) FROM e a JOIN e b ON a.dst = b.src WHERE a.src + b.dst < 0",
        "SELECT count(DISTINCT a.src, b.dst) FROM e a JOIN (SELECT * FROM e WHERE random() < 2) b ON a.dst = b.src",
        "SELECT count(*) FROM (SELECT * FROM e LIMIT 7) a, e b",
        "SELECT a.kind, count(*) FROM e a JOIN e b ON a.dst = b.src
         WHERE a.src <> b.dst AND NOT EXISTS (FROM e c WHERE c.src = a.src AND c.dst = b.dst) GROUP BY 1 ORDER BY 1",
        "SELECT a.src, b.dst, count(*) n FROM e a JOIN e b ON a.dst = b.src GROUP BY 1, 2 ORDER BY n DESC, 1, 2 LIMIT 3",
        "SELECT CAST(count(*) AS DECIMAL(38, 0)) FROM e a, e b, e c, e d, e f, e g, e h, e i",
        "SELECT b.kind, a.kind, median(a.src) FROM e a LEFT JOIN e b ON a.dst = b.src AND b.kind = 1 GROUP BY 1, 2 ORDER BY 1, 2",
        &format!("SELECT * FROM ({PAIRS} UNION ALL {PATHS} UNION ALL {TAILED_TRIANGLES}) ORDER BY 1"),
        &format!("SELECT count(*) FROM e WHERE src * 100 < ({PAIRS})"),
    ];
    let cluster = Cluster::start(3, "");
    cluster.agrees(&queries.join(";"));
    cluster.agrees(&format!("SET datafusion.execution.target_partitions = 1; {}", queries.join(";")));
}

#[test]
fn awkward_plans_give_the_answers_of_one_process() {
    let chain = (1..40).map(|n| format!("JOIN one t{n} ON t{n}.src = t{}.src", n - 1)).collect::<Vec<_>>().join(" ");
    let statements = [
        "SELECT b.kind, c.kind, count(*) FROM e a LEFT JOIN e b ON a.src = b.dst LEFT JOIN e c ON b.src = c.dst
         GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT count(*) FROM range(5) a, range(7) b",
        "SELECT count(*) FILTER (WHERE a.src > (SELECT avg(dst) FROM e)) FROM e a JOIN e b ON a.dst = b.src",
        "CREATE TABLE one AS SELECT 3::BIGINT AS src",
        &format!("SELECT count(*) FROM e a JOIN (SELECT t0.src FROM e t0 {chain} LIMIT 1000) b USING (src)"),
        "CREATE TABLE words AS VALUES ('one'), ('two'); CREATE TABLE nothing (k BIGINT)",
        "SELECT count(*) FROM words JOIN nothing ON column1 = k",
    ];
    Cluster::start(2, "").agrees(&statements.join(";"));
}

#[test]
fn large_parts_of_width_one_are_shuffled() {
    let cluster = Cluster::start(3, "");
    let plan = |sql| cluster.sql(&format!("{SPREAD} EXPLAIN {sql}"));
    assert!(!plan(PATHS).shows(&["NetworkShuffleExec", "tasks=3"]).stdout.contains("SharpCountExec"));
    plan(TAILED_TRIANGLES).shows(&["NetworkShuffleExec", "SharpCountExec", "⋈"]);
    plan(PAIRS_WITH_KIND).shows(&["NetworkShuffleExec", "SharpCountExec", "big]"]);
    assert!(!cluster.sql(&format!("EXPLAIN {PATHS}")).shows(&["SharpCountExec"]).stdout.contains("NetworkShuffleExec"));
}

#[test]
fn explain_shows_the_stages_without_calling_a_worker() {
    let mut cluster = Cluster::start(2, "");
    cluster.workers[0].process.0.kill().unwrap();
    for format in ["", "FORMAT indent"] {
        let run = cluster.sql(&format!("EXPLAIN {format} {PAIRS}"));
        run.shows(&["Stage 1", "Stage 2 ── tasks=2", "SharpCountExec", "NetworkBroadcastExec"]);
    }
    cluster.sql("EXPLAIN SELECT 1").shows(&["Not sent to the workers"]);
}

#[test]
fn every_kind_of_table_gives_the_right_answer() {
    let cluster = Cluster::start(2, "");
    let csv = std::fs::read_to_string(cluster.sandbox.path("edges.csv")).unwrap();
    cluster.sandbox.write("titled.csv", format!("Edges\n\n{csv}"));
    let over = |table: &str| format!("{};", format!("{PAIRS}; {PATHS}").replace(" e ", &format!(" {table} ")));
    let tables = ["memory", "'edges.csv'", "'edges.arrow'", "'edges.json'", "'edges.csv.gz'", "'titled.csv'"];
    cluster.agrees(&format!("CREATE TABLE memory AS SELECT * FROM e; {}", tables.map(over).concat()));

    let plan = |table| cluster.sql(&format!("CREATE TABLE memory AS SELECT * FROM e; EXPLAIN {}", over(table)));
    plan("memory").shows(&["tasks=2"]);
    plan("'titled.csv'").shows(&["Not sent to the workers: workers cannot open file:"]);
    plan("'edges.csv.gz'").shows(&["Not sent to the workers: workers do not read the format of file:"]);
}

#[test]
fn every_kind_of_statement_gives_the_right_answer() {
    Cluster::start(2, "").agrees(&format!(
        "CREATE TABLE kept AS {PAIRS}; INSERT INTO kept {PATHS}; COPY ({PAIRS}) TO 'n.csv';
         SELECT * FROM kept ORDER BY n; SELECT * FROM 'n.csv';
         WITH RECURSIVE r AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM r, ({PAIRS}) p WHERE i < 3 AND n > 0) SELECT * FROM r;
         SELECT count(DISTINCT a.src, t.table_name) FROM e a JOIN information_schema.tables t ON a.src = length(t.table_name);
         SELECT count(*) FROM sharpcq_explain('{PAIRS}');
         SET datafusion.execution.time_zone = '+05:00';
         SELECT min(to_timestamp(a.kind)), count(DISTINCT b.dst) FROM e a JOIN e b ON a.dst = b.src"
    ));
}

#[test]
fn a_killed_worker_is_named_and_may_come_back() {
    let mut cluster = Cluster::start(3, "");
    let (expected, url) = (cluster.expected(PAIRS), cluster.workers[1].url.clone());
    let mut shell = Conversation::open(&cluster);
    assert_eq!(shell.say(PAIRS).reply(), expected);

    shell.say(ENDLESS);
    thread::sleep(Duration::from_secs(1));
    cluster.workers.remove(1);
    assert_blames(&shell.reply(), &url);
    assert_blames(&shell.say(PAIRS).reply(), &url);
    assert_blames(&shell.say(&format!("{SPREAD} {PATHS}")).reply(), &url);

    let _back = Worker::start(&cluster.sandbox, url.trim_start_matches("http://"), "");
    assert_eq!(shell.say(PAIRS).reply(), expected);
}

#[cfg(unix)]
#[test]
fn a_silent_worker_is_given_up() {
    let cluster = Cluster::start(2, "");
    let Worker { process, url } = &cluster.workers[0];
    let signal =
        |name| cluster.sandbox.command("sh").args(["-c", &format!("kill -{name} {}", process.0.id())]).status();
    let mut shell = Conversation::open(&cluster);
    assert!(signal("STOP").unwrap().success());
    assert_blames(&shell.say(PAIRS).reply(), url);
    assert!(signal("CONT").unwrap().success());
    assert_eq!(shell.say(PAIRS).reply(), cluster.expected(PAIRS));
}

#[cfg(target_os = "linux")]
#[test]
fn workers_stop_when_the_shell_is_gone() {
    let cluster = Cluster::start(2, "");
    let ticks = || -> u64 {
        let stat = |worker: &Worker| std::fs::read_to_string(format!("/proc/{}/stat", worker.process.0.id())).unwrap();
        cluster.workers.iter().map(|worker| stat(worker).split(' ').nth(13).unwrap().parse::<u64>().unwrap()).sum()
    };
    let is_busy = || {
        let before = ticks();
        thread::sleep(Duration::from_secs(1));
        ticks() - before > 5
    };
    let mut shell = Conversation::open(&cluster);
    shell.say(ENDLESS);
    assert!((0..PATIENCE.as_secs()).any(|_| is_busy() && is_busy()));
    drop(shell);
    assert!((0..PATIENCE.as_secs()).any(|_| !is_busy()));
}

#[test]
fn an_error_on_a_worker_reaches_the_shell() {
    let failing =
        "SELECT count(DISTINCT a.src, b.dst) FROM e a JOIN (SELECT * FROM e WHERE 1 / kind > 0) b ON a.dst = b.src";
    Cluster::start(2, "").sql(failing).fails(&["On worker http://127.0.0.1:", "Divide by zero"]);
}

#[test]
fn requests_need_the_token() {
    let cluster = Cluster::start(2, "open sesame");
    let run = |token| Run::from(cluster.shell(token).args(["-c", PAIRS]).output().unwrap());
    for wrong in ["", "open", "open sesame!", "open sesamE"] {
        assert_eq!(run(wrong).fails(&["worker http://127.0.0.1:", "refused", "SHARPCQ_TOKEN"]).stdout, "");
    }
    run("open sesame").prints(&cluster.expected(PAIRS));
}

#[test]
fn only_loopback_is_served_without_a_token() {
    let sandbox = Sandbox::new();
    for (address, token) in [("0.0.0.0:0", ""), ("[::]:0", ""), ("0.0.0.0:0", " \n")] {
        let output = sandbox.command(BINARY).env("SHARPCQ_TOKEN", token).args(["worker", "--listen", address]).output();
        Run::from(output.unwrap()).fails(&["only if SHARPCQ_TOKEN holds a secret"]);
    }
    sandbox.run(&["worker", "--help"]).shows(&["[default: 127.0.0.1:7800]"]);
}

#[test]
fn bad_addresses_are_explained() {
    let sandbox = Sandbox::new();
    for url in ["127.0.0.1", "https://127.0.0.1:1", "127.0.0.1:1,", "127.0.0.1:1/path"] {
        sandbox.sql(&["--workers", url], "SELECT 1").fails(&["expected http://HOST:PORT"]);
    }
    sandbox.run(&["worker", "--listen", "7800"]).fails(&["--listen 7800"]);
    let running = Worker::start(&sandbox, "127.0.0.1:0", "");
    sandbox.run(&["worker", "--listen", running.url.trim_start_matches("http://")]).fails(&["--listen 127.0.0.1:"]);
}
