"""Short summaries of results, as text and as HTML for notebooks."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._runtime.types import Array, PerResponse

ROWS = 10


def names(labels: Sequence[str]) -> str:
    return ", ".join(labels) if len(labels) <= 7 else f"{len(labels):,} columns"


def numbers(fields: dict[str, PerResponse]) -> dict[str, list[str]]:
    return {k: [f"{x:.4g}" for x in np.atleast_1d(v)[:ROWS]] for k, v in fields.items()}


def coefficients(names: Sequence[str], values: Array, errors: Array) -> list[str]:
    terms = zip(names[:8], values, errors, strict=False)
    return [f"{name}: {value:.4g} ± {error:.2g}" for name, value, error in terms]


def setting(n: int, sketch_size: int, kernel: str, errors: str, family: str) -> str:
    parts = [f"n = {n:,}", f"sketch size {sketch_size}", kernel and f"{kernel} kernel"]
    parts += [f"{errors} errors", "" if family in ("", "gaussian") else f"{family} family"]
    return ", ".join(filter(None, parts))


def probability(log_p: float) -> str:
    """A p-value from its logarithm, so that one too small for a float still prints."""
    if not log_p <= -700:
        return f"{math.exp(log_p):.3g}"
    return f"1e{log_p / math.log(10):.0f}"


@dataclass(frozen=True)
class Summary:
    """A title, a table with a row for each response, and notes."""

    title: str
    responses: Sequence[str]
    columns: dict[str, list[str]]
    notes: list[str]
    rows: int = ROWS

    def _table(self) -> list[list[str]]:
        columns = {k: v[: self.rows] for k, v in self.columns.items()}
        if len(self.responses) > 1:
            columns = {"response": list(self.responses[:ROWS])} | columns
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def _notes(self) -> list[str]:
        more = len(self.responses) - ROWS
        return [f"... and {more:,} more"] * (more > 0) + self.notes

    def text(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.rjust, row, widths)) for row in table]
        return "\n  ".join([self.title, *rows, *self._notes()])

    def html(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for i, row in enumerate(self._table())
            for tag in ["td" if i else "th"]
        ]
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "<br>".join(map(html.escape, self._notes()))
        title = html.escape(self.title)
        return f"<div><strong>{title}</strong><table>{table}</table><small>{notes}</small></div>"
