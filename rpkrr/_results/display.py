"""Short summaries of results, as text and as HTML for notebooks."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

#: The rows of responses or coefficients that are printed, unless all are asked for.
ROWS = 10
#: The columns of text.
WIDTH = 100
#: A name that is too long is cut, but to no fewer letters than this.
_SHORTEST = 12
#: Notebooks typeset what lies between two dollar signs, but for these classes of MathJax 2 and 3.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def names(labels: Sequence[str]) -> str:
    return ", ".join(labels) if len(labels) <= 7 else f"{len(labels):,} columns"


def figures(values: Iterable[float], digits: int = 4) -> list[str]:
    """A missing figure is a dash."""
    return ["-" if math.isnan(value) else f"{value:.{digits}g}" for value in values]


def intervals(lower: Iterable[float], upper: Iterable[float], digits: int = 3) -> list[str]:
    ends = zip(figures(lower, digits), figures(upper, digits), strict=True)
    return ["-" if low == "-" else f"{low} to {high}" for low, high in ends]


def setting(n: int, omitted: int, errors: str, family: str) -> str:
    rows = f"n = {n:,}" + (f" ({omitted:,} more rows were left out)" if omitted else "")
    return ", ".join(filter(None, [rows, family and f"{family} family", f"{errors} errors"]))


def probability(log_p: float) -> str:
    """A p-value from its logarithm, so that one too small for a float still prints."""
    if not log_p <= -700:
        return figures([math.exp(log_p)], 3 if log_p > -9 else 2)[0]
    return f"1e{max(log_p, -1e12) / math.log(10):.0f}"


@dataclass(frozen=True)
class Table:
    """Columns of text. `more` counts the rows that are left out, which are these `things`."""

    columns: dict[str, list[str]]
    more: int = 0
    things: str = "rows"

    @property
    def rows(self) -> list[list[str]]:
        return [list(self.columns), *map(list, zip(*self.columns.values(), strict=True))]

    @property
    def notes(self) -> list[str]:
        return [f"... and {self.more:,} more {self.things}"] if self.more > 0 else []

    def lines(self, width: int) -> list[str]:
        """The first column is of names, if there are several rows. The widest column is cut."""
        rows = self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        while sum(widths) + 2 * (len(widths) - 1) > width and max(widths) > _SHORTEST:
            widths[int(np.argmax(widths))] -= 1

        def fitted(j: int, cell: str) -> str:
            cell = cell if len(cell) <= widths[j] else cell[: widths[j] - 1] + "…"
            return cell.rjust(widths[j]) if j else cell.ljust(widths[j])

        return ["  ".join(map(fitted, range(len(row)), row)) for row in rows] + self.notes

    def html(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for i, row in enumerate(self.rows)
            for tag in ["td" if i else "th"]
        ]
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>{''.join(self.notes)}"


def by_response(responses: Sequence[str], columns: dict[str, list[str]]) -> Table:
    """The columns hold the first `ROWS` of the responses."""
    if len(responses) == 1:
        return Table(columns)
    return Table({"response": list(responses[:ROWS])} | columns, len(responses) - ROWS, "responses")


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, tables and notes, which print as text, or as HTML in a notebook."""

    title: str
    tables: Sequence[Table]
    notes: list[str]

    def text(self) -> str:
        lines = textwrap.wrap(self.title, WIDTH, subsequent_indent="  ")
        for j, table in enumerate(self.tables):
            lines += [""] * bool(j) + ["  " + line for line in table.lines(WIDTH - 2)]
        lines += [""] * (len(self.tables) > 1)
        for note in self.notes:
            lines += textwrap.wrap(note, WIDTH, initial_indent="  ", subsequent_indent="    ")
        return "\n".join(lines)

    def html(self) -> str:
        tables = "".join(table.html() for table in self.tables)
        notes, title = "<br>".join(map(html.escape, self.notes)), html.escape(self.title)
        body = f"<strong>{title}</strong>{tables}<small>{notes}</small>"
        return f'<div class="{_NO_MATHEMATICS}">{body}</div>'


class Report(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    markup = ""

    @classmethod
    def of(cls, summary: Summary) -> "Report":
        report = cls(summary.text())
        report.markup = summary.html()
        return report

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self.markup
