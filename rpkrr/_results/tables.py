"""Tables of many tests, with their p-values adjusted, in the caller's own library."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._results import multiplicity


@dataclass(frozen=True)
class Row:
    """One column's tests. A missing figure is NaN, and `note` says why."""

    column: str
    n: int = 0
    effect_size: float = np.nan
    effect_log_pvalue: float = np.nan
    linearity_log_pvalue: float = np.nan
    note: str | None = None


def columns_of(rows: Sequence[Row], adjust: str) -> dict[str, list[Any]]:
    """The columns of `screen`'s table."""
    columns: dict[str, list[Any]] = {
        "column": [row.column for row in rows],
        "n": [int(row.n) for row in rows],
        "effect_size": [float(row.effect_size) for row in rows],
    }
    logs = {
        "effect": np.array([row.effect_log_pvalue for row in rows], float),
        "linearity": np.array([row.linearity_log_pvalue for row in rows], float),
    }
    for kind, log_p in logs.items():
        columns[f"{kind}_pvalue"] = np.exp(log_p).tolist()
        columns[f"{kind}_adjusted"] = multiplicity.adjusted(log_p, adjust).tolist()
    columns |= {f"{kind}_log_pvalue": log_p.tolist() for kind, log_p in logs.items()}
    return columns | {"note": [row.note for row in rows]}


def table_of(library: str, columns: dict[str, list[Any]]) -> Any:
    """A column holds integers, or floats with NaN for gaps, or text with None for gaps."""
    import narwhals as nw

    backend = importlib.import_module(library)
    if library == "pandas":
        return backend.DataFrame(columns)
    types: dict[type, Any] = {int: nw.Int64, float: nw.Float64}
    schema = {name: types.get(type(values[0]), nw.String)() for name, values in columns.items()}
    plain = {k: [None if v != v else v for v in values] for k, values in columns.items()}
    return nw.from_dict(plain, schema, backend=backend).to_native()
