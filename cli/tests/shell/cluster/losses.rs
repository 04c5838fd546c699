//! Workers and shells that go away.

use std::io::{BufRead, BufReader, Write};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use super::{Cluster, PAIRS, PATHS, Process, SPREAD, Worker};

const ENDLESS: &str = "
    SELECT count(DISTINCT a.src, b.value) FROM e a JOIN range(1000000000000000) b ON a.dst = b.value % 7 WHERE b.value % 2 = 3";

/// Long enough for a loaded machine, and far too short for [`ENDLESS`].
const PATIENCE: Duration = Duration::from_secs(30);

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

    fn line(&self) -> String {
        self.lines.recv_timeout(PATIENCE).expect("a prompt reply") + "\n"
    }

    fn reply(&self) -> String {
        let lines = std::iter::repeat_with(|| self.line());
        lines.take_while(|line| line != "end\n").filter(|line| line != "of reply\n").collect()
    }
}

#[track_caller]
fn assert_blames(reply: &str, url: &str) {
    assert!(reply.contains(&format!("worker {url} is unreachable or has stopped")), "{reply}");
}

fn without_warnings(reply: &str) -> String {
    reply.split_inclusive('\n').filter(|line| !line.starts_with("warning: ")).collect()
}

#[test]
fn a_dead_worker_is_named_once_and_left_out_until_it_is_back() {
    let mut cluster = Cluster::start(3, "");
    let (expected, url) = (cluster.expected(PAIRS), cluster.workers[1].url.clone());
    let mut shell = Conversation::open(&cluster);
    cluster.workers.remove(1);
    let reply = shell.say(PAIRS).reply();
    assert_blames(&reply, &url);
    assert_eq!(without_warnings(&reply), expected);
    assert_eq!(shell.say(&format!("{SPREAD} {PAIRS}")).reply(), expected);

    let _back = Worker::start(&cluster.sandbox, url.trim_start_matches("http://"), "");
    let is_back = |_| shell.say(&format!("{PAIRS}; EXPLAIN {PAIRS}")).reply().contains("tasks=3");
    assert!((0..20).any(is_back));
}

#[test]
fn without_any_worker_a_query_fails() {
    let mut cluster = Cluster::start(2, "");
    let mut shell = Conversation::open(&cluster);
    let url = cluster.workers.remove(0).url;
    cluster.workers.clear();
    let reply = shell.say(PAIRS).reply();
    assert_blames(&reply, &url);
    assert!(!reply.lines().any(|line| line.parse::<u64>().is_ok()), "{reply}");
}

#[test]
fn a_worker_may_be_killed_at_any_moment() {
    let (mut cluster, mut random) = (Cluster::start(4, ""), fastrand::Rng::with_seed(19));
    let statements = [PAIRS, PATHS, &format!("INSERT INTO kept {PAIRS}; FROM kept")].map(|sql| {
        let sql = format!("CREATE OR REPLACE TABLE kept (n BIGINT); {sql}");
        (cluster.expected(&sql), format!("{SPREAD} {sql}"))
    });
    let mut shell = Conversation::open(&cluster);
    for (expected, sql) in statements.iter().cycle().take(12) {
        let start = Instant::now();
        assert_eq!(without_warnings(&shell.say(sql).reply()), *expected);
        let (usual, victim) = (start.elapsed(), random.usize(..cluster.workers.len()));
        shell.say(sql);
        thread::sleep(usual.mul_f64(random.f64()));
        let url = cluster.workers.remove(victim).url;
        assert_eq!(without_warnings(&shell.reply()), *expected);
        cluster.workers.push(Worker::start(&cluster.sandbox, url.trim_start_matches("http://"), ""));
    }
}

#[test]
fn a_query_runs_again_only_three_times() {
    let mut cluster = Cluster::start(6, "");
    let mut shell = Conversation::open(&cluster);
    shell.say(ENDLESS);
    for attempt in 1..=4 {
        thread::sleep(Duration::from_secs(2));
        let url = cluster.workers.remove(0).url;
        if attempt == 4 {
            return assert_blames(&without_warnings(&shell.reply()), &url);
        }
        assert!(shell.line().contains("The query runs again"));
        assert_blames(&shell.line(), &url);
    }
}

#[cfg(unix)]
#[test]
fn a_silent_worker_is_given_up() {
    let cluster = Cluster::start(2, "");
    let Worker { process, url } = &cluster.workers[0];
    let stop = format!("kill -STOP {}", process.0.id());
    assert!(cluster.sandbox.command("sh").args(["-c", &stop]).status().unwrap().success());
    let run = cluster.sql(PAIRS);
    assert_blames(&run.prints(&cluster.expected(PAIRS)).stderr, url);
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
