"""The functions of the package that use a connection of its own."""

import os
import threading
from typing import Any

from ._arguments import Parameters
from ._connection import Connection, connect
from ._reports import Comparison, Plan
from ._result import Result

_lock = threading.Lock()
_connection: Connection | None = None


def default_connection() -> Connection:
    """The connection behind `sharpcq.sql`. It is opened when first needed, and again after a close or a fork."""
    global _connection
    with _lock:
        if _connection is None or _connection.closed:
            _connection = connect()
        return _connection


def register(name: str, table: object) -> Connection:
    """`Connection.register` on the default connection."""
    return default_connection().register(name, table)


def unregister(name: str) -> Connection:
    """`Connection.unregister` on the default connection."""
    return default_connection().unregister(name)


def sql(query: str, params: Parameters = None) -> Result:
    """`Connection.sql` on the default connection."""
    return default_connection().sql(query, params)


def explain(query: str, params: Parameters = None) -> Plan:
    """`Connection.explain` on the default connection."""
    return default_connection().explain(query, params)


def bench(query: str, params: Parameters = None, **options: Any) -> Comparison:
    """`Connection.bench` on the default connection."""
    return default_connection().bench(query, params, **options)


def _forget() -> None:
    global _lock, _connection
    _lock, _connection = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
