import datetime as dt
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sharpcq

ENDLESS = "FROM range(1000000000000000)"
VALUES = [
    None,
    True,
    -(2**63),
    0.1,
    "it's; -- $1 ? \0 é",
    b"\x00\xff",
    Decimal("-12.340"),
    Decimal("0.001"),
    dt.date(1, 1, 1),
    dt.time(23, 59, 59, 999999),
    dt.datetime(9999, 12, 31, 1, 2, 3, 4),
    dt.datetime(2026, 3, 1, 9, tzinfo=dt.timezone(dt.timedelta(hours=-5))),
    dt.timedelta(days=-2, microseconds=5),
    [1, None, 3],
    [["a"], ["b", "c"]],
    [],
]


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_a_parameter_comes_back_as_it_was(db, value):
    for query, params in [("SELECT $1", [value]), ("SELECT ?", (value,)), ("SELECT $v", {"v": value})]:
        (back,) = db.sql(query, params).fetchone()
        assert (back, type(back)) == (value, type(value))


def test_parameters_of_other_libraries(db):
    given = [np.int32(7), np.array([1.5]), np.datetime64("2026-03-01T09:00", "ns"), pd.NaT, 10**30, uuid.UUID(int=1)]
    expected = (7, [1.5], dt.datetime(2026, 3, 1, 9), None, 10**30, str(uuid.UUID(int=1)))
    assert db.sql("SELECT ?, ?, ?, ?, ?, ?", given).fetchone() == expected
    assert db.sql("SELECT ?, ?", [pd.NA, bytearray(b"x")]).fetchone() == (None, b"x")


def test_parameters_go_wherever_a_value_does(db, tmp_path):
    db.sql("CREATE TABLE t (n INT, word VARCHAR)")
    assert db.sql("INSERT INTO t VALUES (?, ?), (?, ?)", [1, "a'); DROP TABLE t; --", 2, None]).fetchall() == [(2,)]
    query = "SELECT n, '?' FROM t WHERE n = ANY($ns) AND n IN (SELECT * FROM range($end)) ORDER BY n DESC LIMIT $one"
    assert db.sql(query, {"ns": [1, 2], "end": 9, "one": 1}).fetchall() == [(2, "?")]
    assert db.sql("SELECT ?, ?", [1, 1]).columns == ["$1", "$2"]
    assert db.sql(f"COPY (FROM t WHERE n > ?) TO '{tmp_path}/t.parquet'", [1]).fetchall() == [(1,)]
    assert db.sql(f"FROM '{tmp_path}/t.parquet'").fetchall() == [(2, None)]


@pytest.mark.parametrize(
    ("query", "params", "error", "message"),
    [
        ("SELECT $1, $2", [1], sharpcq.QueryError, r"no value was given for the parameter \$2"),
        ("SELECT $1", [1, 2], sharpcq.QueryError, "no such parameter"),
        ("SELECT $1, ?", [1], sharpcq.QueryError, "not both"),
        ("SELECT $1", "1", sharpcq.UsageError, "a list or a dict"),
        ("SELECT $1", [object()], sharpcq.UsageError, "no value of the type object"),
        ("SELECT $1", [[1, "a"]], sharpcq.UsageError, "of one type"),
        ("SELECT $1", [10**40], sharpcq.UsageError, "38 digits"),
        ("SELEC 1", None, sharpcq.QueryError, "Expected"),
        ("SELECT 'open", None, sharpcq.QueryError, "Unterminated"),
        ("SELECT missing", None, sharpcq.QueryError, "missing"),
        pytest.param("SELECT 1" + " + 1" * 100_000, None, sharpcq.QueryError, "are chained", id="sum"),
        pytest.param("SELECT 1" + " UNION SELECT 1" * 9000, None, sharpcq.QueryError, "are chained", id="union"),
        ("-- nothing", None, sharpcq.QueryError, "no statement"),
        ("SELECT 1 / value FROM range(2)", None, sharpcq.DataError, "Divide by zero"),
        ("SELECT DATE '2000-01-01' + INTERVAL '9000 years' AS far", None, sharpcq.DataError, "the column far"),
    ],
)
def test_errors_have_their_class(db, query, params, error, message):
    with pytest.raises(error, match=message):
        db.sql(query, params).fetchall()
    assert db.sql("SELECT 1").fetchall() == [(1,)]


def test_nested_and_encoded_values(db):
    table = pa.table(
        {
            "record": [{"a": 1, "b": ["x"]}, None],
            "map": pa.array([[("k", 1)], None], pa.map_(pa.string(), pa.int8())),
            "word": pa.array(["w", None]).dictionary_encode(),
            "large": pa.array([2**64 - 1, None], pa.uint64()),
            "nothing": pa.nulls(2),
        }
    )
    first = ({"a": 1, "b": ["x"]}, {"k": 1}, "w", 2**64 - 1, None)
    assert db.register("t", table).sql("FROM t").fetchall() == [first, (None,) * 5]


def test_fetching_goes_on_where_it_stopped(db):
    result = db.sql("FROM range(5)")
    assert (result.fetchone(), result.fetchmany(2), result.fetchall()) == ((0,), [(1,), (2,)], [(3,), (4,)])
    assert len(result.fetchmany(9)) == 5
    assert result.fetchone() is None


def test_rows_that_were_cut_short_do_not_seem_to_end(db):
    result = db.sql("SELECT 1 / (value - 50000) FROM range(100000)")
    with pytest.raises(sharpcq.DataError, match="Divide by zero"):
        result.fetchmany(100_000)
    with pytest.raises(sharpcq.DataError, match="cut short"):
        result.fetchone()


def test_a_large_result_streams(db):
    result = db.sql(ENDLESS)
    assert result.fetchone() == next(iter(result)) == (0,)
    assert pa.RecordBatchReader.from_stream(result).read_next_batch()["value"][1].as_py() == 1
    assert str(result).endswith("The first 40 rows")


@pytest.mark.parametrize("condition", ["true", "false"])
def test_conversions_agree(db, condition):
    result = db.sql(f"SELECT value AS n, CAST(value AS VARCHAR) AS word FROM range(3) WHERE {condition}")
    rows = [(n, str(n)) for n in range(3) if condition == "true"]
    assert result.to_arrow().schema == pa.schema({"n": pa.int64(), "word": pa.string()})
    assert result.to_polars().rows() == pl.DataFrame(result).rows() == rows
    assert list(result.to_pandas().itertuples(index=False, name=None)) == rows
    assert duckdb.from_arrow(result).fetchall() == rows


def test_a_name_may_come_twice(db):
    result = db.sql("SELECT *, 0 AS value_2 FROM range(1) a, range(1) b")
    assert list(result.to_pandas()) == result.to_arrow().column_names == ["value", "value", "value_2"]
    assert result.to_polars().columns == ["value", "value_3", "value_2"]


def test_a_conversion_raises_the_error_of_its_query(db):
    with pytest.raises(sharpcq.DataError, match="Divide by zero"):
        db.sql("SELECT 1 / value FROM range(2)").to_polars()


def test_a_result_prints_as_a_table(db):
    result = db.sql("""SELECT '<script>&' AS "<b>", NULL AS n""")
    assert str(result).splitlines()[1::2] == ["| <b>       | n    |", "| <script>& | NULL |"]
    assert result._repr_html_() == (
        "<table><thead><tr><th>&lt;b&gt;</th><th>n</th></tr></thead>"
        "<tbody><tr><td>&lt;script&gt;&amp;</td><td><i>NULL</i></td></tr></tbody></table>"
    )


def test_statements_run_at_once_and_only_once(db):
    inserted = db.sql("CREATE TABLE t (x INT); INSERT INTO t VALUES (1); INSERT INTO t VALUES (?);", [2])
    assert db.sql("SELECT count(*) FROM t").fetchall() == [(2,)]
    assert inserted.fetchall() == inserted.fetchall() == [(1,)]
    db.sql("PREPARE above(INT) AS SELECT count(*) FROM t WHERE x > $1")
    assert db.sql("EXECUTE above(0)").fetchall() == [(2,)]
