"""Tables of many tests, with their p-values adjusted, in the caller's own library."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._inference.distance import Distance
from rpkrr._inference.evidence import Evidence
from rpkrr._results import multiplicity
from rpkrr._runtime.types import Array

_TEXT = "column", "term", "note"


@dataclass(frozen=True)
class Row:
    """One column's tests, each of one response. `note` says why any is missing."""

    column: str
    n: int = 0
    effect: Evidence | None = None
    linearity: Evidence | None = None
    note: str | None = None
    df: float = 0.0


def _distances(tests: Sequence[Evidence | None]) -> Array:
    """The estimates, and the ends of their 95% intervals, in a row each."""
    found, places = np.full((3, len(tests)), np.nan), [j for j, one in enumerate(tests) if one]
    if places:
        distance = Distance(*np.hstack([one.distance for one in tests if one]))
        found[:, places] = distance.estimate, *distance.interval(0.95)
    return found


def columns_of(rows: Sequence[Row], adjust: str) -> dict[str, list[Any]]:
    """The columns of `screen`'s table, and of an additive model's."""
    columns: dict[str, list[Any]] = {
        "column": [row.column for row in rows],
        "n": [int(row.n) for row in rows],
        "effect_size": [float(row.effect.explained[0]) if row.effect else np.nan for row in rows],
    }
    tests = {"effect": [row.effect for row in rows], "linearity": [row.linearity for row in rows]}
    logs = {
        k: np.array([one.log_pvalue[0] if one else np.nan for one in v]) for k, v in tests.items()
    }
    for kind, log_p in logs.items():
        columns[f"{kind}_pvalue"] = np.exp(log_p).tolist()
        columns[f"{kind}_adjusted"] = np.exp(multiplicity.log_adjusted(log_p, adjust)).tolist()
    columns |= {f"{kind}_log_pvalue": log_p.tolist() for kind, log_p in logs.items()}
    names = [f"{kind}_distance{end}" for kind in tests for end in ("", "_lower", "_upper")]
    distances = np.split(_distances([*tests["effect"], *tests["linearity"]]), 2, axis=1)
    columns |= zip(names, np.vstack(distances).tolist(), strict=True)
    return columns | {"note": [row.note for row in rows]}


def columns_of_pairs(rows: Sequence[Row], adjust: str) -> dict[str, list[Any]]:
    """The columns of `check`'s table, with the strongest evidence first."""
    rows = sorted(rows, key=lambda row: row.effect.log_pvalue[0] if row.effect else np.inf)
    found = columns_of(rows, adjust)
    own = {
        name: found[f"effect_{name}"] for name in ("pvalue", "adjusted", "log_pvalue", "distance")
    }
    return {"column": found["column"]} | own | {"note": found["note"]}


def table_of(library: str, columns: dict[str, Any]) -> Any:
    """Each column is an array, or a list with NaN or None for its gaps."""
    import narwhals as nw

    try:
        backend = importlib.import_module(library)
    except ImportError:
        raise ImportError(f"a table of results needs {library}: pip install {library}") from None
    if library == "pandas":
        return backend.DataFrame(columns)
    plain = {}
    casts = []
    for name, values in columns.items():
        items = values.tolist() if isinstance(values, np.ndarray) else values
        # These libraries give a column one type, so the cells of several factors become text.
        items = [str(item) if isinstance(item, tuple) else item for item in items]
        plain[name] = [None if item != item else item for item in items]
        if all(item is None for item in plain[name]):
            casts.append(nw.col(name).cast(nw.String() if name in _TEXT else nw.Float64()))
    return nw.from_dict(plain, backend=backend).with_columns(*casts).to_native()
