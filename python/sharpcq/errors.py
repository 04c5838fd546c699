"""The exceptions that the package raises."""


class Error(Exception):
    """The base of all others."""


class UsageError(Error):
    """An argument or a setting is not valid, or the connection is closed."""


class QueryError(Error):
    """A statement cannot be parsed or planned, or its parameters do not match it."""


class DataError(Error):
    """A file or a frame cannot be read, a value cannot be computed or converted, or a worker has failed."""


class OutOfMemoryError(Error):
    """A statement needs more memory or disk than it may take."""


class InternalError(Error):
    """A fault in the engine. The connection can still be used."""
