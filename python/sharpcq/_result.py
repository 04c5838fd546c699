"""The rows of a statement."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from html import escape
from itertools import chain, count, islice
from typing import TYPE_CHECKING, Any, cast

from . import _arguments, _native
from ._sources import require
from .errors import DataError

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

Row = tuple[Any, ...]

_SHOWN_ROWS = 40


class Result:
    """A planned query. It runs anew for each conversion, loop or display, and streams its rows."""

    def __init__(self, query: _native.Query) -> None:
        self._query = query
        self._lock = threading.RLock()
        self._cursor: Iterator[Row] | None = None
        self._shown: tuple[str, list[list[str | None]], bool] | None = None

    @property
    def columns(self) -> list[str]:
        return self._query.names

    def fetchone(self) -> Row | None:
        """The next row, or `None` after the last."""
        return next(iter(self.fetchmany(1)), None)

    def fetchmany(self, size: int = 1) -> list[Row]:
        """Up to `size` more rows."""
        size = _arguments.count("size", size, sys.maxsize)
        with self._lock:
            self._cursor = self._cursor or iter(self)
            try:
                return list(islice(self._cursor, size))
            except BaseException:
                self._cursor = _broken_off()
                raise

    def fetchall(self) -> list[Row]:
        """All rows that `fetchone` and `fetchmany` have not given. The next fetch starts from the first row again."""
        with self._lock:
            cursor, self._cursor = self._cursor, None
            return list(cursor or self)

    def __iter__(self) -> Iterator[Row]:
        return chain.from_iterable(iter(self._query.start().fetch, []))

    def to_arrow(self) -> pyarrow.Table:
        return self._convert("pyarrow", "table", self.columns)

    def to_polars(self) -> polars.DataFrame:
        """A name that comes again gets a number, as in `id_2`."""
        return cast("polars.DataFrame", self._convert("polars", "DataFrame", _numbered(self.columns)))

    def to_pandas(self) -> pandas.DataFrame:
        """Integers and booleans that have a NULL get nullable types, so that no count is rounded."""
        pandas, table = require("pandas"), self.to_arrow()
        columns = [_to_series(column) for column in table.columns]
        frame = pandas.DataFrame(dict(enumerate(columns)), index=pandas.RangeIndex(table.num_rows), copy=False)
        frame.columns = table.column_names
        return frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Runs the query as far as the reader of the stream reads."""
        return self._query.start().__arrow_c_stream__(requested_schema)

    def show(self) -> None:
        print(self)

    def __repr__(self) -> str:
        table, _, has_more = self._preview()
        return f"{table}\nThe first {_SHOWN_ROWS} rows" if has_more else table if self.columns else ""

    def _repr_html_(self) -> str:
        _, columns, has_more = self._preview()
        head = "".join(f"<th>{escape(name)}</th>" for name in self.columns)
        cells = ([escape(cell) if cell is not None else "<i>NULL</i>" for cell in column] for column in columns)
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in zip(*cells, strict=True))
        note = f"<p>The first {_SHOWN_ROWS} rows</p>" if has_more else ""
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{note}" if self.columns else ""

    def _preview(self) -> tuple[str, list[list[str | None]], bool]:
        """Kept, since a notebook asks for both the text and the HTML."""
        with self._lock:
            self._shown = self._shown or self._query.start().preview(_SHOWN_ROWS)
            return self._shown

    def _convert(self, module: str, constructor: str, names: list[str]) -> Any:
        convert, rows = getattr(require(module), constructor), self._query.start(names)
        rows.finish()
        try:
            return convert(rows)
        except Exception as error:
            raise DataError(f"{module} cannot take the result: {error}") from error


def _numbered(names: list[str]) -> list[str]:
    unique: dict[str, None] = {}
    for name in names:
        others = (other for number in count(2) if (other := f"{name}_{number}") not in names)
        unique[next(own for own in chain([name], others) if own not in unique)] = None
    return list(unique)


def _broken_off() -> Iterator[Row]:
    """A cursor that has lost rows must not seem to have ended."""

    def fail() -> Row:
        raise DataError("these rows were cut short by an error; run the query again")

    return iter(fail, None)


def _to_series(column: Any) -> Any:
    pandas, types = require("pandas"), require("pyarrow").types
    if column.null_count and types.is_integer(column.type):
        dtype = pandas.api.types.pandas_dtype(str(column.type).capitalize().replace("Uint", "UInt"))
    elif column.null_count and types.is_boolean(column.type):
        dtype = pandas.BooleanDtype()
    else:
        return column.to_pandas()
    return column.to_pandas(types_mapper=lambda _: dtype)
