"""Checks what callers give, and puts it in the form that the extension module takes."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from .errors import UsageError

Parameters: TypeAlias = Sequence[object] | Mapping[str, object] | None


def parameters(given: Parameters) -> dict[str, object]:
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {str(name).removeprefix("$"): value for name, value in given.items()}
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        return {str(position): value for position, value in enumerate(given, 1)}
    raise UsageError(f"parameters must be a list or a dict, such as [{given!r}]")


def text(what: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise UsageError(f"{what} must be a string that is not empty")
    try:
        value.encode()
    except UnicodeEncodeError as error:
        raise UsageError(f"{what} is not valid Unicode: {error}") from None
    return value


def count(what: str, value: object, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not 1 <= value <= most:
        raise UsageError(f"{what} must be a whole number from 1 to {most}, not {value!r}")
    return value


def size(value: int | str) -> str:
    """Takes `1 GB` and `1GiB` as well as the shell's `1g`."""
    return str(value).replace(" ", "").lower().replace("ib", "b")


def setting(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
