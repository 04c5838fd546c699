"""What `explain` and `bench` give."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from .errors import UsageError


@dataclass(frozen=True, repr=False)
class Plan:
    """How a query is counted. A notebook shows its picture."""

    text: str
    """What `EXPLAIN` prints: the operators, and then the decompositions."""
    counts: list[dict[str, Any]]
    """A row of `sharpcq_explain` for each counting query, with its `strategy`, `reason` and widths."""
    svg: str | None
    """Each counting query beside its decomposition. `None` if there is none."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the picture, as SVG."""
        if self.svg is None:
            reason = self.counts[0]["reason"] if self.counts else "it has no aggregate or DISTINCT over a join"
            raise UsageError(f"the query has no decomposition to draw: {reason}")
        _save(path, self.svg)

    def __repr__(self) -> str:
        reasons = dict.fromkeys(f"{count['strategy']}: {count['reason']}" for count in self.counts if count["reason"])
        return "\n".join([self.text.rstrip(), *reasons])

    def _repr_svg_(self) -> str | None:
        return self.svg


@dataclass(frozen=True)
class Measurement:
    """The figures of one plan."""

    seconds: float
    peak_bytes: int
    """The most that was reserved from the memory pool."""
    cut_off: Literal["time_limit", "out_of_memory"] | None
    """Why the plan did not finish."""


@dataclass(frozen=True, repr=False)
class Comparison:
    """A query with the extension and without it. It prints as a table, and a notebook shows its chart."""

    rows: int
    sharpcq: Measurement
    naive: Measurement
    speedup: float
    """A lower bound if the naive plan was cut off."""
    answers_checked: bool
    """Whether the naive plan finished, and so gave the same answer."""
    text: str
    svg: str

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the chart, as SVG."""
        _save(path, self.svg)

    def __repr__(self) -> str:
        return self.text

    def _repr_svg_(self) -> str:
        return self.svg


def _save(path: str | os.PathLike[str], svg: str) -> None:
    if Path(path).suffix.lower() != ".svg":
        raise UsageError(f"{path}: a picture is a .svg file")
    Path(path).write_text(svg, encoding="utf-8")
