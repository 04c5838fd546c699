import datetime as dt
import gc
import logging

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import sharpcq

EDGES = {"src": [1, 1, 2, 3, 4], "dst": [2, 3, 4, 4, 5]}
PAIRS = "SELECT count(DISTINCT a.src, b.dst) FROM edges a JOIN edges b ON a.dst = b.src"


class OnlyAStream:
    def __init__(self):
        self.reader = pa.table(EDGES).to_reader(2)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.reader.__arrow_c_stream__(requested_schema)


SOURCES = {
    "pandas": lambda: pd.DataFrame(EDGES, index=list("abcde")),
    "categories": lambda: pd.DataFrame(EDGES).astype(str).astype("category"),
    "nullable": lambda: pd.DataFrame(EDGES, dtype="Int16"),
    "polars": lambda: pl.DataFrame(EDGES),
    "polars categories": lambda: pl.DataFrame(EDGES).cast(pl.String).cast(pl.Categorical),
    "lazy": lambda: pl.LazyFrame(EDGES).cast(pl.String),
    "table": lambda: pa.table(EDGES),
    "batch": lambda: pa.record_batch(EDGES),
    "dataset": lambda: ds.dataset(pa.table(EDGES)),
    "scanner": lambda: ds.dataset(pa.table(EDGES)).scanner(),
    "reader": lambda: pa.table(EDGES).to_reader(2),
    "duckdb": lambda: duckdb.from_arrow(pa.table(EDGES)),
    "stream": OnlyAStream,
    "result": lambda: sharpcq.connect().register("t", pa.table(EDGES)).sql("FROM t"),
}


@pytest.mark.parametrize("strategy", ["auto", "structural"])
@pytest.mark.parametrize("kind", SOURCES)
def test_a_source_serves_a_self_join_and_more_queries(db, kind, strategy):
    db.sql(f"SET sharpcq.strategy = '{strategy}'")
    db.register("edges", SOURCES[kind]())
    gc.collect()
    assert db.sql(PAIRS).fetchall() == db.sql(PAIRS).fetchall() == [(3,)]
    assert db.sql("SELECT count(*) FROM edges").fetchall() == [(5,)]
    assert db.sql("FROM edges").columns == ["src", "dst"]


def test_arrow_data_is_not_copied_and_keeps_its_order(db):
    table = pa.table({"x": np.arange(100_000)})
    back = db.register("t", table).sql("FROM t").to_arrow()
    assert back["x"].chunk(0).buffers()[1].address == table["x"].chunk(0).buffers()[1].address
    assert back.equals(table)


def test_a_frame_comes_back_as_it_was(db):
    frame = pd.DataFrame(
        {
            "UserId": pd.array([2**60 + 1, None], "Int64"),
            "Is New": pd.array([None, True], "boolean"),
            "kind": pd.Categorical(["a", None]),
            "score": [0.5, np.nan],
            "at": pd.to_datetime(["2026-03-01 09:00", None]).tz_localize("Europe/Oslo"),
        }
    )
    pd.testing.assert_frame_equal(db.register("Users", frame).sql("FROM Users").to_pandas(), frame)
    result = db.sql('SELECT UserId, userid + 1 AS next, "Is New", u."UserId" AS again FROM users u WHERE score IS NULL')
    assert (result.columns, result.fetchall()) == (["UserId", "next", "Is New", "again"], [(None, None, True, None)])


def test_names_that_repeat_or_are_numbers(db):
    db.register("t", pd.DataFrame([[1, 2, 3]], columns=["a", "a", 7]))
    assert db.sql('SELECT a, a_2, "7" FROM t').fetchall() == [(1, 2, 3)]


def test_a_lazy_frame_computes_only_the_columns_that_are_read(db):
    frame = pl.LazyFrame({"^a.*$": [1], "text": ["x"]}).with_columns(bad=pl.col("text").cast(pl.Int8))
    assert db.register("t", frame).sql('SELECT "^a.*$" FROM t').fetchall() == [(1,)]
    with pytest.raises(sharpcq.DataError, match="could not be read"):
        db.sql("SELECT bad FROM t").fetchall()


def test_a_path_is_read_as_the_shell_reads_it(db, tmp_path, caplog):
    (tmp_path / "a.csv").write_text("Sales by shop\n\nCode;Day\n007;01.03.2026\n7;13.03.2026\n")
    with caplog.at_level(logging.INFO, "sharpcq"):
        db.register("sales", tmp_path)
    assert db.sql("FROM sales").fetchall() == [("007", dt.date(2026, 3, 1)), ("7", dt.date(2026, 3, 13))]
    assert [record.levelname for record in caplog.records][:2] == ["INFO", "WARNING"]


def test_a_name_is_replaced_and_forgotten(db):
    before = db.register("t", pa.table({"x": [1]})).sql("FROM t")
    assert db.register("t", pa.table({"y": [2]})).sql("FROM t").fetchall() == [(2,)]
    assert before.fetchall() == [(1,)]
    with pytest.raises(sharpcq.QueryError, match="not found"):
        db.unregister("t").sql("FROM t")


def test_a_source_that_fails_leaves_the_old_table(db):
    def batches():
        yield pa.record_batch({"x": [2]})
        raise RuntimeError("the line went dead")

    db.register("t", pa.table({"x": [1]}))
    with pytest.raises(sharpcq.DataError, match="the line went dead"):
        db.register("t", pa.RecordBatchReader.from_batches(pa.schema({"x": pa.int64()}), batches()))
    with pytest.raises(sharpcq.DataError, match="the column x"):
        db.register("t", pd.DataFrame({"x": [1, "one"]}))
    with pytest.raises(sharpcq.UsageError, match="a list cannot be a table"):
        db.register("t", [1])
    with pytest.raises(sharpcq.UsageError, match="no such file"):
        db.register("t", "missing.csv")
    assert db.sql("FROM t").fetchall() == [(1,)]


def test_the_categories_of_two_frames_add_up(db):
    for name in "ab":
        db.register(name, pd.Series([f"{name}{n:02}" for n in range(100)], name="k", dtype="category"))
    assert db.sql("SELECT k FROM (FROM a UNION ALL FROM b) ORDER BY k").fetchall()[99:101] == [("a99",), ("b00",)]


@pytest.mark.parametrize("kind", [pl.DataFrame, pl.LazyFrame])
def test_the_types_that_are_polars_own(db, kind):
    db.register("T", kind({"nothing": [None], "none": [[]], "wide": pl.Series([10**30], dtype=pl.Int128)}))
    assert db.sql('FROM "T"').fetchall() == [(None, [], 10**30)]
