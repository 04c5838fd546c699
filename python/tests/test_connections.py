import _thread
import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import pyarrow as pa
import pytest

import sharpcq

ROOT = Path(__file__).parents[2]
SHELL = Path(sys.executable).with_name("sharpcq")
EDGES = "CREATE TABLE edges AS SELECT value % 50 AS src, value * value / 3 % 50 AS dst FROM range(5000)"
PAIRS = "SELECT count(DISTINCT a.src, b.dst) FROM edges a JOIN edges b ON a.dst = b.src WHERE a.src > $1"
ENDLESS = "SELECT count(*) FROM range(1000000000000000) WHERE value % 7 = 9"


def pairs(least):
    edges = {(n % 50, n * n // 3 % 50) for n in range(5000)}
    return [(len({(a, d) for a, b in edges for c, d in edges if b == c and a > least}),)]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=300, **options).stdout


def test_connect_takes_limits_and_settings():
    with sharpcq.connect(memory_limit="1 MiB", threads=3, settings={"sharpcq.enabled": False}) as db:
        assert db.sql("SHOW datafusion.execution.target_partitions").fetchone()[1] == "3"
        assert db.sql("SHOW sharpcq.enabled").fetchone()[1] == "false"
        with pytest.raises(sharpcq.OutOfMemoryError):
            db.sql("SELECT array_agg(value) FROM range(5000000)").fetchall()


@pytest.mark.parametrize(
    "options",
    [{"memory_limit": "much"}, {"threads": 0}, {"settings": {"sharpcq.unknown": 1}}, {"workers": ["no port"]}],
    ids=repr,
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(sharpcq.UsageError):
        sharpcq.connect(**options)


def test_a_closed_connection_says_so_and_its_running_query_goes_on():
    with sharpcq.connect() as db:
        planned, running = db.sql("SELECT 1"), db.sql("FROM range(50000)")
        running.fetchone()
    assert len(running.fetchall()) == 49_999
    for use in [planned.fetchall, lambda: db.sql("SELECT 1")]:
        with pytest.raises(sharpcq.UsageError, match="closed"):
            use()


def test_the_default_connection_keeps_its_tables_until_it_is_closed():
    sharpcq.register("t", pa.table({"x": [1]}))
    assert sharpcq.sql("FROM t").fetchall() == [(1,)]
    sharpcq.default_connection().close()
    with pytest.raises(sharpcq.QueryError, match="not found"):
        sharpcq.sql("FROM t")


def test_threads_share_a_connection(db):
    def work(least):
        db.register("other", pa.table({"x": [least]}))
        assert db.sql("SELECT count(*) FROM other").fetchall() == [(1,)]
        return db.sql(PAIRS, [least]).fetchall()

    db.sql(EDGES)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(32))) == list(map(pairs, range(32)))


@pytest.mark.parametrize("fetch", [sharpcq.Result.fetchall, sharpcq.Result.to_arrow, repr])
def test_ctrl_c_cancels_a_query(db, fetch):
    # A process that was started in the background ignores the signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The timer can run only if the GIL is free.
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.3, _thread.interrupt_main).start()
        fetch(db.sql(ENDLESS))
    assert db.sql("SELECT 1").fetchall() == [(1,)]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_hang():
    script = """
import os, sharpcq
db = sharpcq.default_connection()
if os.fork() == 0:
    try:
        db.sql("SELECT 1")
    except sharpcq.UsageError:
        print(sharpcq.sql("SELECT 2").fetchall())
else:
    os.wait()
    print(db.sql("SELECT 3").fetchall())
"""
    assert run(sys.executable, "-c", script) == "[(2,)]\n[(3,)]\n"


def test_no_other_library_is_imported_and_no_file_is_left(tmp_path):
    (tmp_path / "a.csv").write_text("Title\n\nx;y\n1,5;2\n2,5;3\n")
    (tmp_path / "temporary").mkdir()
    script = """
import os, sys, sharpcq
print(sharpcq.sql("SELECT sum(x) FROM 'a.csv'").fetchall(), len(os.listdir("temporary")))
print({"numpy", "pandas", "polars", "pyarrow"} & set(sys.modules))
"""
    environment = os.environ | {"TMPDIR": str(tmp_path / "temporary")}
    assert run(sys.executable, "-c", script, cwd=tmp_path, env=environment) == "[(4.0,)] 1\nset()\n"
    assert not any((tmp_path / "temporary").iterdir())


def test_explain_gives_the_decomposition_and_its_picture(db, tmp_path):
    db.sql(EDGES)
    plan = db.explain(PAIRS, [10])
    assert [(count["atoms"], count["sharp_width"]) for count in plan.counts] == [(2, 2)]
    assert "decomposition" in str(plan)
    plan.save(tmp_path / "plan.svg")
    assert ElementTree.parse(tmp_path / "plan.svg").getroot().tag.endswith("svg")
    assert plan._repr_svg_() == (tmp_path / "plan.svg").read_text(encoding="utf-8")
    assert db.explain("FROM edges")._repr_svg_() is None


def test_bench_compares_with_the_naive_count(db):
    db.sql(EDGES)
    comparison = db.bench(PAIRS, [40], runs=1)
    assert comparison.answers_checked and comparison.speedup == comparison.naive.seconds / comparison.sharpcq.seconds
    assert "same" in str(comparison) and ElementTree.fromstring(comparison._repr_svg_()).tag.endswith("svg")
    assert db.bench("SELECT 1", naive_query=ENDLESS, time_limit=0.1).naive.cut_off == "time_limit"
    with pytest.raises(sharpcq.DataError, match="the answers differ"):
        db.bench("SELECT 1", naive_query="SELECT 2")


def test_the_shell_is_installed():
    assert run(SHELL, "-q", "--format", "csv", "-c", "SELECT 7 AS n") == "n\n7\n"
    assert subprocess.run([SHELL, "-c", "SELEC"], capture_output=True, check=False).returncode == 1


def test_a_count_runs_on_a_worker(tmp_path):
    command = [SHELL, "worker", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as worker:
        try:
            address = re.search(r"127\.0\.0\.1:\d+", worker.stdout.readline())[0]
            with sharpcq.connect(workers=[address]) as db:
                db.sql(f"{EDGES}; COPY edges TO '{tmp_path}/edges.parquet'")
                assert db.register("edges", tmp_path / "edges.parquet").sql(PAIRS, [10]).fetchall() == pairs(10)
        finally:
            worker.kill()


@pytest.mark.parametrize("page", ["README.md", "python/README.md", "docs/python.md"])
def test_the_examples_in_the_manual_run(page, tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert run(sys.executable, "-c", "\n".join(examples), cwd=tmp_path)


def test_the_funnel_example_runs(tmp_path):
    output = run(sys.executable, ROOT / "examples" / "funnel.py", cwd=tmp_path)
    viewed, carted, bought = map(int, re.findall(r"\d+", output))
    assert viewed > carted > bought > 0
    assert (tmp_path / "funnel.svg").exists()
