"""What can be registered, as an Arrow stream. No library is imported that the caller has not imported already."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from .errors import UsageError


class Source(NamedTuple):
    """An object with `__arrow_c_stream__`. It has no rows if a `scanner` gives some columns to each query instead."""

    stream: object
    scanner: Callable[[list[str]], object] | None = None


def source_of(table: Any) -> Source:
    if _is_a(table, "pandas", "Series") or _is_a(table, "polars", "Series"):
        table = table.to_frame()
    if _is_a(table, "pandas", "DataFrame"):
        return Source(_from_pandas(table))
    if _is_a(table, "polars", "DataFrame"):
        return Source(_in_arrow_types(table))
    if _is_a(table, "polars", "LazyFrame"):
        polars, table = require("polars"), _in_arrow_types(table)
        empty = polars.DataFrame(schema=table.collect_schema())
        # By position, since Polars takes some names for patterns.
        return Source(empty, lambda names: table.select(polars.nth(list(map(empty.columns.index, names)))).collect())
    if _is_a(table, "pyarrow.dataset", "Scanner"):
        return Source(table.to_reader())
    if _is_a(table, "pyarrow.dataset", "Dataset"):
        return Source(table.schema.empty_table(), lambda names: table.scanner(columns=names).to_reader())
    if hasattr(table, "__arrow_c_stream__"):
        return Source(table)
    raise UsageError(
        f"a {type(table).__name__} cannot be a table; give a path, a data frame, or an object with __arrow_c_stream__"
    )


def require(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"this needs {name}: pip install {name}", name=name) from error


def _is_a(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _from_pandas(frame: Any) -> object:
    """Column by column, since PyArrow refuses a frame that has a name twice. The index is left out."""
    pyarrow = require("pyarrow")
    columns = []
    for name, column in frame.items():
        try:
            array = pyarrow.array(column, from_pandas=True)
        except (pyarrow.ArrowException, TypeError, OverflowError) as error:
            raise ValueError(f"the column {name}: {error}; give it one type, as with astype(str)") from error
        # The categories of two frames may be more than the codes of either can number.
        if pyarrow.types.is_dictionary(array.type):
            array = array.cast(pyarrow.dictionary(pyarrow.int32(), array.type.value_type))
        columns.append(array)
    return pyarrow.Table.from_arrays(columns, names=[str(name) for name in frame.columns])


def _in_arrow_types(frame: Any) -> Any:
    """Polars exports columns of nothing but nulls, and integers of 128 bits, in forms of its own."""
    polars = require("polars")
    plain = {"Null": polars.String, "List(Null)": polars.List(polars.String), "Int128": polars.Decimal(38, 0)}
    odd = [(position, plain.get(str(own))) for position, own in enumerate(frame.collect_schema().dtypes())]
    casts = [polars.nth(position).cast(dtype) for position, dtype in odd if dtype is not None]
    return frame.with_columns(casts) if casts else frame
