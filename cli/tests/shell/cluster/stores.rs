//! Workers that read an object store, with their own credentials.

use super::s3::S3;
use super::{Cluster, PAIRS, PATHS, SPREAD, run};

fn start(workers: usize, key: &str, args: &[&str]) -> (Cluster, S3) {
    let mut cluster = Cluster::start(0, "");
    let copies =
        [("one/e.parquet", "e"), ("open/0.parquet", "e WHERE kind < 2"), ("open/1.parquet", "e WHERE kind >= 2")];
    cluster.expected(&copies.map(|(name, rows)| format!("COPY (FROM {rows}) TO 's3/bucket/{name}';")).concat());
    cluster.sandbox.write("s3/bucket/one/e.csv.gz", std::fs::read(cluster.sandbox.path("edges.csv.gz")).unwrap());
    let server = S3::start(cluster.sandbox.path("s3"));
    cluster.add(workers, |worker| server.grant(worker, key).args(args));
    (cluster, server)
}

/// Statements on a table whose credentials are in the statement that creates it.
fn over(server: &S3, (format, object): (&str, &str), sql: &str) -> String {
    let compression =
        if object.ends_with(".gz") { ", 'format.compression' gzip, 'format.has_header' true" } else { "" };
    format!(
        "CREATE OR REPLACE EXTERNAL TABLE t STORED AS {format} LOCATION 's3://bucket/{object}'
         OPTIONS ('aws.access_key_id' 'SHELLKEY', 'aws.secret_access_key' 'SHELLKEY-secret', 'aws.endpoint' '{}',
                  'aws.allow_http' true, 'aws.region' 'test'{compression}); {}",
        server.endpoint,
        sql.replace(" e ", " t ")
    )
}

#[test]
fn workers_read_a_bucket_with_their_own_credentials() {
    let (cluster, server) = start(3, "WORKERKEY", &[]);
    let sql = format!("{PAIRS}; {PATHS}");
    for table in [("PARQUET", "one/e.parquet"), ("PARQUET", "open/"), ("CSV", "one/e.csv.gz")] {
        for spread in ["", SPREAD] {
            let run = run(
                server.grant(&mut cluster.shell(""), "SHELLKEY"),
                &over(&server, table, &format!("{spread} {sql}")),
            );
            assert_eq!(run.prints(&cluster.expected(&sql)).stderr, "");
            let reads = std::mem::take(&mut *server.reads.lock().unwrap());
            assert!(reads.iter().any(|(key, path)| key == "WORKERKEY" && path.contains(table.1)), "{reads:?}");
        }
    }
    let explain =
        over(&server, ("PARQUET", "open/"), &format!("EXPLAIN VERBOSE {PAIRS}; EXPLAIN ANALYZE VERBOSE {PAIRS}"));
    let run =
        run(server.grant(&mut cluster.shell(""), "SHELLKEY").env("SHARPCQ_LOG", "datafusion_sharpcq=trace"), &explain);
    assert!(!format!("{:?}", run.shows(&["tasks=3"])).contains("KEY"), "{run:#?}");
}

#[test]
fn the_shell_reads_what_its_workers_have_no_access_to() {
    let (cluster, server) = start(2, "WRONGKEY", &[]);
    let run = run(server.grant(&mut cluster.shell(""), "SHELLKEY"), &over(&server, ("PARQUET", "open/"), PAIRS));
    run.prints(&cluster.expected(PAIRS)).reports(&[
        "without workers",
        "no access to s3://bucket",
        "InvalidAccessKeyId",
    ]);
    assert!(!run.stderr.contains("WRONGKEY"), "{run:#?}");
}

#[test]
fn a_worker_asks_a_store_only_for_what_it_is_allowed() {
    let (cluster, server) = start(2, "WORKERKEY", &["--allow", "s3://bucket/open", "--allow", "s3://bucket/on"]);
    let run =
        |object| run(server.grant(&mut cluster.shell(""), "SHELLKEY"), &over(&server, ("PARQUET", object), PAIRS));
    run("open/").prints(&cluster.expected(PAIRS));
    run("one/e.parquet").fails(&["s3://bucket/one/e.parquet is not among what --allow names"]);
    assert!(server.reads.lock().unwrap().iter().all(|(key, path)| key == "SHELLKEY" || path.contains("/open/")));
    cluster.sql(PAIRS).fails(&["edges.parquet is not among what --allow names"]);
}
