"""Test every column of a table against one response."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rpkrr._distance import distance_test
from rpkrr._input.columns import as_frame
from rpkrr._input.rows import is_dask
from rpkrr._results import DistanceResult
from rpkrr._runtime import checks
from rpkrr._runtime.progress import Bar
from rpkrr._runtime.types import Array, Data, NanPolicy, Progress
from rpkrr._runtime.warnings import collected, warn

_EXACT = "there is no noise"


@dataclass(frozen=True)
class Finding:
    """One column's two tests; `note` says why any is missing."""

    column: str
    effect: DistanceResult | None
    linearity: DistanceResult | None
    note: str | None


class Table:
    """A dataframe of any library, as far as picking its columns goes."""

    def __init__(self, data: Data) -> None:
        import narwhals as nw

        self._frame: Any = None
        if not is_dask(data) and as_frame(data, "data"):
            self._frame = nw.from_native(data, allow_series=True, pass_through=True)
        self._data = data if self._frame is None else self._frame
        if not hasattr(self._data, "columns"):
            raise TypeError(
                f"data must be a pandas, Polars, PyArrow or Dask table; got {type(data).__name__}"
            )
        self.names = list(self._data.columns)

    def require(self, argument: str, names: Sequence[Any]) -> None:
        for name in names:
            if name not in self.names:
                raise ValueError(f"{argument} names {name!r}, which is not a column of data")

    def column(self, name: Any) -> Data:
        return self._data[name] if self._frame is None else self._frame.get_column(name).to_native()

    def select(self, names: list[Any]) -> Data:
        if self._frame is None:
            return self._data[names]
        return self._frame[:, [self.names.index(name) for name in names]].to_native()

    def like(self, columns: dict[str, list[Any]]) -> Any:
        """A new table of the same library; pandas for Dask."""
        import narwhals as nw

        backend = sys.modules["pandas"] if self._frame is None else self._frame.implementation
        kinds = {"column": nw.String, "note": nw.String, "n": nw.Int64}
        if self._frame is None or self._frame.implementation.is_pandas_like():
            return nw.from_dict(columns, backend=backend).to_native().infer_objects()
        schema = {name: kinds.get(name, nw.Float64)() for name in columns}
        plain = {k: [None if v != v else v for v in values] for k, values in columns.items()}
        return nw.from_dict(plain, schema, backend=backend).to_native()


def _named(value: Any) -> list[Any] | None:
    """Column names, if that is what the value is."""
    if isinstance(value, str | int):
        return [value]
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return list(value)
    return None


def _find(name: Any, x: Data, y: Data, options: dict[str, Any]) -> Finding:
    """A column that cannot be tested gets a note; a fault of the call itself is raised."""
    results: list[DistanceResult | None] = [None, None]
    for i, null in enumerate(["constant", "linear"]):
        try:
            results[i] = distance_test(x, y, null=null, progress=False, **options)
        except (TypeError, ValueError) as error:
            text = str(error)
            if 'nan_policy="omit"' in text or " rows, but " in text:
                raise type(error)(f"in testing column {name!r} as x, {text}") from None
            if not (text.startswith(("x ", "nothing is left", "no complete")) or _EXACT in text):
                raise
            return Finding(str(name), results[0], None, "linearity: " * i + text)
    return Finding(str(name), results[0], results[1], None)


def findings(
    table: Table,
    response: Any,
    columns: Sequence[Any] | None,
    progress: Progress,
    options: dict[str, Any],
) -> list[Finding]:
    if "null" in options:
        raise TypeError("null cannot be given: screen tests the constant and the linear null")
    if not isinstance(progress, bool):
        checks.choice("progress", progress, ["auto"], "True or False")
    if not isinstance(response, str | int):
        raise TypeError(f"response must name a column of data; got {type(response).__name__}")
    table.require("response", [response])
    used, options = [response], dict(options)
    for key in ("groups", "weights", "covariates"):
        if (names := _named(options.get(key))) is not None:
            table.require(key, names)
            options[key], used = table.select(names) if names else None, used + names
    if columns is None:
        columns = [name for name in table.names if name not in used]
    columns = [columns] if isinstance(columns, str) else list(columns)
    table.require("columns", columns)
    if not columns or len(set(columns)) < len(columns):
        raise ValueError("columns must hold at least one column besides response, and none twice")
    bar, found, doubts = Bar(progress), list[Finding](), dict[str, list[str]]()
    try:
        for done, name in enumerate(columns):
            bar.show("screening", done, len(columns))
            with collected() as messages:
                found.append(_find(name, table.column(name), table.column(response), options))
            for message in dict.fromkeys(messages):
                doubts.setdefault(message, []).append(str(name))
    finally:
        bar.close()
    if not any(one.effect for one in found):
        for note in (one.note for one in found if one.note and _EXACT in one.note):
            raise ValueError(f"response cannot be tested: {note}")
    for message, affected in doubts.items():
        warn(f"{message} (testing {', '.join(affected)})")
    return found


def _adjusted(log_p: Array, method: str) -> Array:
    """Holm's or Benjamini and Hochberg's adjustment, over the tests that could be run."""
    order = np.argsort(log_p)[: np.count_nonzero(~np.isnan(log_p))]
    count, ranks = len(order), np.arange(1, len(order) + 1)
    if method == "holm":
        logs = np.maximum.accumulate(log_p[order] + np.log(count + 1 - ranks))
    else:
        logs = np.minimum.accumulate((log_p[order] + np.log(count / ranks))[::-1])[::-1]
    adjusted = np.full(len(log_p), np.nan)
    adjusted[order] = np.exp(np.minimum(logs, 0.0))
    return adjusted


def screen(
    data: Data,
    response: str,
    *,
    columns: Sequence[str] | None = None,
    adjust: Literal["holm", "fdr"] = "holm",
    nan_policy: NanPolicy = "raise",
    progress: Progress = "auto",
    **options: Any,
) -> Any:
    """Test each column of a table for an effect on the response, and for linearity.

    Parameters
    ----------
    data : pandas, Polars, PyArrow or Dask table
    response : str
        The name of a column.
    columns : sequence of str, optional
        By default, all that are not otherwise used.
    adjust : "holm" or "fdr"
        Control the chance of any false alarm (Holm), or the false discovery rate (Benjamini
        and Hochberg), among the effect tests and among the linearity tests.
    nan_policy : "raise" or "omit"
        With "omit", each column is tested on the rows where it and the response are present.
    **options
        Passed to `distance_test`. `groups`, `weights` and `covariates` may name columns.

    Returns
    -------
    A table of data's library (pandas for Dask), with a row for each column: `column`; `n`, the
    rows used; `effect_size`, the adjusted share of variance that the curve explains;
    `effect_pvalue`, `effect_adjusted`, `linearity_pvalue`, `linearity_adjusted`;
    `effect_log_pvalue`, `linearity_log_pvalue`; and `note`, the reason for any missing test.

    Examples
    --------
    >>> import pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> data = pd.DataFrame(rng.standard_normal((2000, 4)), columns=["a", "b", "c", "y"])
    >>> data["y"] += data["a"] + data["b"] ** 2 / 2
    >>> table = rpkrr.screen(data, "y")
    >>> (table["effect_adjusted"] < 0.01).tolist(), (table["linearity_adjusted"] < 0.01).tolist()
    ([True, True, False], [False, True, False])
    """
    checks.choice("adjust", adjust, ["holm", "fdr"])
    table = Table(data)
    found = findings(table, response, columns, progress, options | {"nan_policy": nan_policy})
    effects = [one.effect for one in found]
    out: dict[str, list[Any]] = {
        "column": [one.column for one in found],
        "n": [result.n if result else 0 for result in effects],
        "effect_size": [result.fit.explained if result else np.nan for result in effects],
    }
    logs = {}
    for kind, results in ("effect", effects), ("linearity", [one.linearity for one in found]):
        log_p = np.array([result.log_pvalue if result else np.nan for result in results])
        out[f"{kind}_pvalue"] = np.exp(log_p).tolist()
        out[f"{kind}_adjusted"] = _adjusted(log_p, adjust).tolist()
        logs[f"{kind}_log_pvalue"] = log_p.tolist()
    return table.like(out | logs | {"note": [one.note for one in found]})
