//! Workers give the answers of one process.

use super::{Cluster, PAIRS, PATHS, SPREAD, by_task};

const TAILED_TRIANGLES: &str = "
    SELECT count(*) AS n FROM e a, e b, e c, e d, e f
    WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src AND d.src = a.src AND f.src = d.dst";
const PAIRS_WITH_KIND: &str =
    "SELECT count(DISTINCT a.src, b.dst) FROM e a, e b, e big WHERE a.dst = b.src AND big.kind = b.dst";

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
    plan("'edges.csv.gz'").shows(&["tasks=2", "compression=gzip"]);
    plan("'edges.json'").shows(&["tasks=2"]);
}

#[test]
fn workers_read_text_in_every_form_or_leave_it_to_the_shell() {
    let cluster = Cluster::start(3, "");
    let copy = |kind, format, name| {
        format!("COPY (FROM e WHERE kind = {kind}) TO '{name}' STORED AS {format} OPTIONS ('format.compression' zstd);")
    };
    let parts = (0..5).map(|kind| {
        copy(kind, "CSV", format!("csv/{kind}.csv.zst")) + &copy(kind, "JSON", format!("json/{kind}.json.zst"))
    });
    cluster.expected(&parts.collect::<String>());
    cluster.sandbox.write("bars.csv", "src,dst|1,2|2,3|2,4|");
    cluster.sandbox.write("array.json", r#"[{"src": 1, "dst": 2}, {"src": 2, "dst": 3}]"#);
    let create = "CREATE EXTERNAL TABLE bars (src INT, dst INT) STORED AS CSV LOCATION 'bars.csv'
        OPTIONS ('format.terminator' '|', 'format.has_header' true);
        CREATE EXTERNAL TABLE list STORED AS JSON LOCATION 'array.json' OPTIONS ('format.newline_delimited' false);";
    let over = |table: &str| format!("{PAIRS}; {PATHS};").replace(" e ", &format!(" {table} "));
    cluster.agrees(&format!("{create} {}", ["'./csv'", "'./json'", "bars"].map(over).concat()));
    cluster.sql(&format!("{SPREAD} EXPLAIN {}", over("'./json'"))).shows(&["compression=zstd", "input_tasks=3"]);
    cluster.sql(&format!("{create} {}", over("list"))).prints("n\n1\nn\n0\n");
    cluster
        .sql(&format!("{create} EXPLAIN {}", over("list")))
        .shows(&["Not sent to the workers: workers read JSON only"]);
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
fn an_error_on_a_worker_reaches_the_shell() {
    let failing =
        "SELECT count(DISTINCT a.src, b.dst) FROM e a JOIN (SELECT * FROM e WHERE 1 / kind > 0) b ON a.dst = b.src";
    Cluster::start(2, "").sql(failing).fails(&["On worker http://127.0.0.1:", "Divide by zero"]);
}

#[test]
fn a_copy_keeps_the_order_of_its_query() {
    let cluster = Cluster::start(2, "");
    let copy = "COPY (SELECT a.kind, count(DISTINCT b.dst) n FROM e a JOIN e b ON a.dst = b.src GROUP BY 1 ORDER BY 1 DESC) TO 'm.csv'";
    cluster.sql(&format!("{SPREAD} {copy}")).ok();
    let written = std::fs::read_to_string(cluster.sandbox.path("m.csv")).unwrap();
    assert_eq!(written, "kind,n\n4,99\n3,99\n2,99\n1,99\n0,99\n");
}
