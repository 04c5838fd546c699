"""A session with its tables and settings."""

from __future__ import annotations

import atexit
import os
import weakref
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

from . import _arguments, _native
from ._arguments import Parameters
from ._reports import Comparison, Measurement, Plan
from ._result import Result
from ._sources import source_of
from .errors import DataError, Error, UsageError

if TYPE_CHECKING:
    from typing_extensions import Self

_MAX_THREADS = 1024
_MAX_RUNS = 1_000_000
_MAX_SECONDS = 1e9


class Connection:
    """Tables and settings, which any number of threads may use at once. `connect` makes one."""

    def __init__(self, session: _native.Session) -> None:
        self._session = session
        _sessions.add(session)

    def register(self, name: str, table: object) -> Connection:
        """Makes `table` known as `name`, in place of any other table of that name.

        It is a pandas or Polars frame, a lazy frame, a PyArrow table, dataset or reader, a DuckDB relation, any other
        object with `__arrow_c_stream__`, or the path of a file or a folder. Paths, lazy frames and datasets are read by
        each query. Everything else is read now, and its Arrow buffers are kept without a copy.
        """
        name = _arguments.text("the name", name)
        if isinstance(table, str | os.PathLike):
            self._session.add_path(name, _arguments.text("the path", os.fsdecode(table)))
            return self
        try:
            self._session.add_frame(name, *source_of(table))
        except (Error, ImportError):
            raise
        except Exception as error:
            raise DataError(f"{name} cannot be read: {error}") from error
        return self

    def unregister(self, name: str) -> Connection:
        """Forgets a table, if there is one of that name."""
        self._session.remove(_arguments.text("the name", name))
        return self

    def sql(self, query: str, params: Parameters = None) -> Result:
        """Plans a query, which runs when its rows are asked for. Any other statement runs at once.

        `params` is a list for `$1` or `?`, or a dict for `$name`. Of several statements, the last takes the parameters
        and gives the result.
        """
        return Result(self._session.run(_arguments.text("the query", query), _arguments.parameters(params)))

    def explain(self, query: str, params: Parameters = None) -> Plan:
        """How `query` is counted. This reads its inputs to measure them, but does not count."""
        query = _arguments.text("the query", query)
        text, rows, names, svg = self._session.explain(query, _arguments.parameters(params))
        return Plan(text, [dict(zip(names, row, strict=True)) for row in rows], svg)

    def bench(
        self,
        query: str,
        params: Parameters = None,
        *,
        runs: int = 3,
        time_limit: float = 30,
        naive_memory: int | str = "4g",
        naive_query: str | None = None,
    ) -> Comparison:
        """Times `query` with the extension and without it. Raises `DataError` if the answers differ.

        Times are medians of `runs`. The naive plan is cut off after `time_limit` seconds, or at `naive_memory` unless
        the connection has a limit. `naive_query` is another spelling for it, if DataFusion refuses this one.
        """
        if not isinstance(time_limit, int | float) or not 0 < time_limit < _MAX_SECONDS:
            raise UsageError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
        queries = _arguments.text("the query", query), _arguments.text("naive_query", naive_query or query)
        effort = _arguments.count("runs", runs, _MAX_RUNS), timedelta(seconds=time_limit), _arguments.size(naive_memory)
        fields = self._session.bench(queries, _arguments.parameters(params), effort)
        return Comparison(
            sharpcq=Measurement(*fields.pop("sharpcq")), naive=Measurement(*fields.pop("naive")), **fields
        )

    def close(self) -> None:
        """Frees the tables, the threads and any temporary files, once the queries that are running have ended."""
        self._session.close()

    @property
    def closed(self) -> bool:
        return self._session.closed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    *,
    memory_limit: int | str | None = None,
    threads: int | None = None,
    settings: Mapping[str, object] | None = None,
    workers: str | Sequence[str] = (),
) -> Connection:
    """Opens a connection that has no tables yet.

    `memory_limit` is in bytes, or such as `"512m"`. `threads` defaults to the number of cores. `settings` are those of
    `SET`, such as `{"sharpcq.strategy": "structural"}`. `workers` are the addresses of `sharpcq worker` processes.
    """
    if not isinstance(settings, Mapping | None):
        raise UsageError("settings must be a dict, such as {'sharpcq.strategy': 'structural'}")
    addresses = workers.split(",") if isinstance(workers, str) else workers or ()
    session = _native.Session(
        None if memory_limit is None else _arguments.size(memory_limit),
        None if threads is None else _arguments.count("threads", threads, _MAX_THREADS),
        [(str(name), _arguments.setting(value)) for name, value in (settings or {}).items()],
        [_arguments.text("a worker", address) for address in addresses],
    )
    return Connection(session)


# Python need not free objects at exit, and theirs are temporary files.
_sessions: weakref.WeakSet[_native.Session] = weakref.WeakSet()


@atexit.register
def _close_all() -> None:
    for session in list(_sessions):
        session.close()
