#!/usr/bin/env python3
"""Run many random statements through the property tests, and ask DuckDB whether their evaluator is right."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import duckdb

ROOT = Path(__file__).resolve().parent.parent
TABLES = ("r", "s", "t")
COLUMNS = "a BIGINT, b BIGINT, c BIGINT, k BIGINT, f DOUBLE"


def multiset(rows: Iterable[Iterable[object]]) -> Counter[tuple[str, ...]]:
    """Rows with their numbers rounded, since sums of floats depend on their order."""
    return Counter(tuple("NULL" if cell is None else f"{float(str(cell)) + 0.0:.8e}" for cell in row) for row in rows)


def load(db: duckdb.DuckDBPyConnection, tables: list[list[list[str | None]]]) -> None:
    script = []
    for name, rows in zip(TABLES, tables, strict=True):
        script.append(f"CREATE OR REPLACE TABLE {name} ({COLUMNS})")
        values = ", ".join(
            "(" + ", ".join("NULL" if cell is None else f"'{cell}'" for cell in row) + ")" for row in rows
        )
        if rows:
            script.append(f"INSERT INTO {name} VALUES {values}")
    db.execute("; ".join(script))


def opinion(db: duckdb.DuckDBPyConnection, line: str) -> str:
    case = json.loads(line)
    load(db, case["tables"])
    try:
        rows = db.execute(case["sql"]).fetchall()
    except duckdb.Error:
        return "refuses"
    if multiset(rows) == multiset(case["rows"]):
        return "agrees"
    print(
        f"-- seed {case['seed']}, over {case['tables']}\n{case['sql']};\n-- evaluator {case['rows']}\n-- DuckDB {rows}\n"
    )
    return "differs"


def second_opinion(record: Path, every: int) -> Counter[str]:
    with duckdb.connect(config={"threads": 1}) as db, record.open() as lines:
        return Counter(opinion(db, line) for line in islice(lines, 0, None, every))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--statements", type=int, default=100_000, help="how many to draw")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first one")
    parser.add_argument("--every", type=int, default=10, help="ask DuckDB about one statement in this many")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "answers.jsonl"
        settings = {"SHARPCQ_SEEDS": f"{args.first}..{args.first + args.statements}", "SHARPCQ_RECORD": str(record)}
        test = [
            "cargo",
            "test",
            "--release",
            "--workspace",
            "--test",
            "library",
            "whole_statements",
            "--",
            "--nocapture",
        ]
        status = subprocess.run(test, cwd=ROOT, env=os.environ | settings, check=False).returncode
        opinions = second_opinion(record, args.every) if record.exists() else Counter()
    print("DuckDB:", dict(opinions))
    return 1 if status or opinions["differs"] else 0


if __name__ == "__main__":
    sys.exit(main())
