"""Fast COUNT(DISTINCT ...) over joins, without producing the join.

>>> import sharpcq
>>> sharpcq.sql("SELECT count(DISTINCT a.value, b.value) FROM range($1) a, range($1) b", [1000]).fetchall()
[(1000000,)]
"""

from ._connection import Connection, connect
from ._default import bench, default_connection, explain, register, sql, unregister
from ._native import VERSION as _VERSION
from ._reports import Comparison, Measurement, Plan
from ._result import Result
from .errors import DataError, Error, InternalError, OutOfMemoryError, QueryError, UsageError

__version__ = _VERSION

__all__ = [
    "Comparison",
    "Connection",
    "DataError",
    "Error",
    "InternalError",
    "Measurement",
    "OutOfMemoryError",
    "Plan",
    "QueryError",
    "Result",
    "UsageError",
    "bench",
    "connect",
    "default_connection",
    "explain",
    "register",
    "sql",
    "unregister",
]
