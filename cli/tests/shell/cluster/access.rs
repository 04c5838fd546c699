//! Who may use a worker, and for what: the token, TLS, `--allow`, the limits on plans, and the build.

use std::sync::{Arc, Mutex};

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use datafusion_distributed::grpc::DefaultChannelResolver;
use datafusion_distributed::{
    DistributedExec, DistributedExt, NetworkBoundary, NetworkCoalesceExec, SessionStateBuilderExt, Stage,
    WorkerQueryContext, WorkerResolver,
};
use datafusion_sharpcq::{BUILD, SharpCqClusterExt};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio::runtime::{Builder, Runtime};
use tonic::body::Body;
use tonic::codegen::http::Request;
use tonic::codegen::http::header::AUTHORIZATION;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tower::ServiceExt;
use url::Url;

use super::{Cluster, PAIRS, PATHS, SPREAD, Worker, run};
use crate::harness::{BINARY, Run, Sandbox};

/// A worker in this process, which notes the path and the authorisation of each request.
struct Spy {
    url: String,
    seen: Arc<Mutex<Vec<(String, String)>>>,
    _runtime: Runtime,
}

impl Spy {
    fn start(build: &'static str) -> Self {
        let (runtime, seen) = (Runtime::new().unwrap(), Arc::new(Mutex::new(vec![])));
        let _inside = runtime.enter();
        let worker = datafusion_distributed::Worker::from_session_builder(async |query: WorkerQueryContext| {
            let token = query.headers.get(AUTHORIZATION).map(|own| (AUTHORIZATION, own.clone())).into_iter().collect();
            Ok(query.builder.with_sharpcq_worker().with_distributed_passthrough_headers(token)?.build())
        });
        let notes = Arc::clone(&seen);
        let service = worker.with_version(build).into_worker_server().map_request(move |request: Request<Body>| {
            let token = request.headers().get(AUTHORIZATION).map_or("", |own| own.to_str().unwrap());
            notes.lock().unwrap().push((request.uri().path().to_owned(), token.replace("Bearer ", "")));
            request
        });
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        runtime.spawn(Server::builder().serve_with_incoming(service, incoming));
        Self { url, seen, _runtime: runtime }
    }
}

struct Only(Url);

impl WorkerResolver for Only {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(vec![self.0.clone()])
    }
}

/// Has a worker run the whole plan of `sql`, below this many more operators. The shell would not send such a plan.
fn send(worker: &Worker, sql: &str, depth: usize) -> Result<usize> {
    Builder::new_multi_thread().enable_all().thread_stack_size(64 << 20).build()?.block_on(async {
        let builder = SessionStateBuilder::new().with_default_features();
        // The shared one is found by an address, and so may hold the connections of a runtime that has ended.
        let builder = builder.with_distributed_channel_resolver(DefaultChannelResolver::default());
        let builder = builder.with_distributed_worker_resolver(Only(worker.url.parse().unwrap()));
        let ctx = SessionContext::new_with_state(builder.with_distributed_planner().build());
        let plan = SessionContext::new().sql(sql).await?.create_physical_plan().await?;
        let plan = (0..depth).fold(plan, |plan, _| Arc::new(CoalescePartitionsExec::new(plan)));
        let boundary = NetworkCoalesceExec::try_new(plan, 1, 1)?;
        let mut stage = boundary.input_stage().clone();
        if let Stage::Local(stage) = &mut stage {
            stage.num = 1 + fastrand::usize(..1 << 30);
        }
        let head = Arc::new(CoalescePartitionsExec::new(boundary.with_input_stage(stage)?));
        Ok(collect(Arc::new(DistributedExec::new(head)), ctx.task_ctx()).await?.len())
    })
}

/// Writes an authority's certificate as `{name}.pem`, and one that it has signed for `host` as `{name}.crt` and `.key`.
fn certify(sandbox: &Sandbox, name: &str, host: &str) {
    let (mut authority, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::OrganizationName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let certificate = CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    sandbox.write(&format!("{name}.pem"), authority.pem());
    sandbox.write(&format!("{name}.crt"), certificate.pem());
    sandbox.write(&format!("{name}.key"), key.serialize_pem());
}

#[test]
fn requests_need_the_token() {
    let cluster = Cluster::start(2, "open sesame");
    let run = |token| run(&mut cluster.shell(token), PAIRS);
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
    for url in ["127.0.0.1", "ftp://127.0.0.1:1", "127.0.0.1:1,", "127.0.0.1:1/path"] {
        sandbox.sql(&["--workers", url], "SELECT 1").fails(&["expected http://HOST:PORT"]);
    }
    sandbox.run(&["worker", "--listen", "7800"]).fails(&["--listen 7800"]);
    let running = Worker::start(&sandbox, "127.0.0.1:0", "");
    sandbox.run(&["worker", "--listen", running.url.trim_start_matches("http://")]).fails(&["--listen 127.0.0.1:"]);
}

#[test]
fn a_worker_gives_its_token_to_no_other() {
    let (cluster, spy) = (Cluster::start(1, "open sesame"), Spy::start(BUILD));
    let mut shell = cluster.shell_for(vec![&cluster.workers[0].url, &spy.url], "open sesame");
    run(&mut shell, &format!("{SPREAD} SET datafusion.execution.batch_size = 100; {PAIRS}"))
        .prints(&cluster.expected(PAIRS));
    let seen = spy.seen.lock().unwrap().clone();
    let for_rows = seen.iter().filter(|own| own.0.ends_with("ExecuteTask")).map(|own| own.1.as_str());
    let (of_shell, of_worker): (Vec<_>, Vec<_>) = for_rows.partition(|own| own.contains("sesame"));
    assert_eq!(of_shell.len(), 1, "{seen:?}");
    run(&mut cluster.shell(of_worker[0]), PAIRS).fails(&["refused"]);
}

#[test]
fn a_worker_of_another_build_is_refused() {
    let (cluster, spy) = (Cluster::start(1, ""), Spy::start("0.1.0+1234"));
    let mut shell = cluster.shell_for(vec![&cluster.workers[0].url, &spy.url], "");
    run(&mut shell, PAIRS).fails(&[&spy.url, "another build", "0.1.0+1234", BUILD]);
}

#[test]
fn the_shell_and_workers_speak_tls() {
    let mut cluster = Cluster::start(0, "");
    certify(&cluster.sandbox, "ours", "127.0.0.1");
    certify(&cluster.sandbox, "theirs", "127.0.0.1");
    cluster.add(3, |own| own.args(["--tls-cert", "ours.crt", "--tls-key", "ours.key", "--tls-ca", "ours.pem"]));
    let (sql, first) = (format!("{SPREAD} {PAIRS}; {PATHS}"), cluster.workers[0].url.clone());
    run(cluster.shell("").args(["--tls-ca", "ours.pem"]), &sql).prints(&cluster.expected(&format!("{PAIRS}; {PATHS}")));
    run(cluster.shell("").env("SHARPCQ_TLS_CA", "ours.pem"), PAIRS).prints(&cluster.expected(PAIRS));

    run(cluster.shell("").args(["--tls-ca", "theirs.pem"]), PAIRS).fails(&[&first, "is not trusted"]);
    let plain = first.replace("https", "http");
    run(&mut cluster.shell_for(vec![&plain], ""), PAIRS).fails(&[&plain]);
    run(cluster.shell_for(vec![&plain], "").args(["--tls-ca", "ours.pem"]), PAIRS).fails(&["without TLS"]);

    // The shell trusts this one, which does not trust the others.
    cluster.add(1, |own| own.args(["--tls-cert", "ours.crt", "--tls-key", "ours.key", "--tls-ca", "theirs.pem"]));
    run(cluster.shell("").args(["--tls-ca", "ours.pem"]), &sql).fails(&["is not trusted"]);
}

#[test]
fn certificates_that_cannot_serve_are_explained() {
    let mut cluster = Cluster::start(1, "");
    certify(&cluster.sandbox, "ours", "elsewhere.invalid");
    certify(&cluster.sandbox, "theirs", "127.0.0.1");
    for (certificate, key, reason) in [
        ("missing.crt", "ours.key", "--tls-cert missing.crt"),
        ("ours.key", "ours.key", "expected a certificate"),
        ("ours.crt", "ours.crt", "expected a private key"),
        ("ours.crt", "theirs.key", "does not go with the certificate"),
    ] {
        let args = ["worker", "--listen", "127.0.0.1:0", "--tls-cert", certificate, "--tls-key", key];
        cluster.sandbox.run(&args).fails(&[reason]);
    }
    cluster.sandbox.run(&["worker", "--tls-cert", "ours.crt"]).fails(&["--tls-key"]);

    cluster.add(1, |own| own.args(["--tls-cert", "ours.crt", "--tls-key", "ours.key", "--tls-ca", "ours.pem"]));
    let call = |url: &str| run(cluster.shell_for(vec![url], "").args(["--tls-ca", "ours.pem"]), PAIRS);
    call(&cluster.workers[0].url.replace("http", "https")).fails(&["does not speak TLS"]);
    call(&cluster.workers[1].url).fails(&["is not trusted", "elsewhere.invalid"]);
}

#[cfg(unix)]
#[test]
fn a_worker_reads_only_what_it_is_allowed() {
    let mut cluster = Cluster::start(0, "");
    let edges = std::fs::read(cluster.sandbox.path("edges.parquet")).unwrap();
    ["open/e.parquet", "opened/e.parquet"].iter().for_each(|name| cluster.sandbox.write(name, &edges));
    for (target, link) in
        [("../edges.parquet", "open/out.parquet"), ("..", "open/up"), ("e.parquet", "open/in.parquet")]
    {
        std::os::unix::fs::symlink(target, cluster.sandbox.path(link)).unwrap();
    }
    cluster.add(2, |own| own.args(["--allow", "opened/../open", "--allow", "edges.csv"]));
    let over = |file: &str| {
        let (path, format) = (cluster.sandbox.path(file), file.rsplit('.').next().unwrap());
        let create = format!("CREATE EXTERNAL TABLE t STORED AS {format} LOCATION 'file://{}';", path.display());
        cluster.sql(&(create + &PAIRS.replace(" e ", " t ")))
    };
    for file in ["open/e.parquet", "open/in.parquet", "open/up/open/e.parquet", "edges.csv"] {
        over(file).prints(&cluster.expected(PAIRS));
    }
    for file in ["edges.json", "opened/e.parquet", "open/out.parquet", "open/up/edges.parquet", "open/../edges.parquet"]
    {
        assert_eq!(over(file).fails(&["On worker", "is not among what --allow names"]).stdout, "");
    }
    for wrong in ["nowhere", "ftp://host/folder", "s3://key:secret@bucket"] {
        cluster.sandbox.run(&["worker", "--allow", wrong]).fails(&["--allow"]);
    }
}

#[test]
fn a_plan_beyond_the_size_is_refused() {
    let mut cluster = Cluster::start(0, "");
    cluster.add(2, |own| own.args(["--max-plan-size", "100k"]));
    cluster.agrees(PAIRS);
    let create = "CREATE TABLE m AS SELECT value AS src, value % 9 AS dst FROM range(100000);";
    let run = cluster.sql(&format!("{create} {}", PAIRS.replace(" e ", " m ")));
    assert!(!run.fails(&["refused a plan beyond its --max-plan-size"]).stderr.contains("runs again"));
}

#[test]
fn a_worker_writes_nothing_and_runs_no_plan_beyond_the_depth() {
    let mut cluster = Cluster::start(0, "");
    cluster.add(1, |own| own.args(["--allow", "."]));
    let worker = &cluster.workers[0];
    for file in ["out.csv", "out.parquet", "out.json"].map(|name| cluster.sandbox.path(name)) {
        assert!(send(worker, &format!("COPY (SELECT 1) TO '{}'", file.display()), 0).is_err() && !file.exists());
    }
    let error = send(worker, "SELECT 1", 50).unwrap_err().to_string();
    assert!(error.contains("recursion limit"), "{error}");
    assert_eq!(send(worker, "SELECT 1", 40).unwrap(), 1);
}
