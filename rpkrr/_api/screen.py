"""Test every column of a table against one response."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from rpkrr._api.distance import distance_test
from rpkrr._input.dataframe import DataTable as Table
from rpkrr._input.lockstep import Call, run_together
from rpkrr._passes.survey import MissingValuesError
from rpkrr._results.tests import DistanceResult
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataError, DataValueError
from rpkrr._runtime.progress import Bar
from rpkrr._runtime.types import Array, Data, NanPolicy, Progress
from rpkrr._runtime.warnings import collected, warn
from rpkrr._runtime.workers import start_workers

__all__ = ["Finding", "Table", "findings", "screen"]

#: The options that have a value for each row, and so may name columns instead.
ROW_OPTIONS = ("groups", "weights", "covariates", "offset", "given")
#: Columns of a Dask table that share each read. Their tests all hold a few megabytes at once.
COLUMNS_TOGETHER = 128


@dataclass(frozen=True)
class Finding:
    """One column's two tests; `note` says why any is missing."""

    column: str
    effect: DistanceResult | None
    linearity: DistanceResult | None
    note: str | None


@dataclass(frozen=True)
class _Outcome:
    """One test's result, or the fault in the data that ruled it out, and its warnings."""

    result: DistanceResult | None
    fault: DataError | None
    warnings: list[str]


@dataclass(frozen=True)
class _Tests:
    """The outcomes for one column."""

    column: str
    effect: _Outcome
    linearity: _Outcome

    def finding(self) -> Finding:
        if self.effect.fault:
            return Finding(self.column, None, None, str(self.effect.fault))
        note = f"linearity: {self.linearity.fault}" if self.linearity.fault else None
        return Finding(self.column, self.effect.result, self.linearity.result, note)


def _test(column: str, null: str, options: dict[str, Any], **rows: Data) -> _Outcome:
    """A column that cannot be tested gives a fault; a fault of the call itself is raised."""
    with collected() as warnings:
        try:
            result = distance_test(null=null, progress=False, **rows, **options)
        except MissingValuesError as error:
            raise ValueError(f"in testing column {column!r} as x, {error}") from None
        except DataError as error:
            # y may have no noise left beside this column, or on the rows where it is present.
            about_values_of_y = error.argument == "y" and isinstance(error, DataValueError)
            if error.argument != "x" and not about_values_of_y:
                raise
            return _Outcome(None, error.with_traceback(None), [])
    return _Outcome(result, None, warnings)


def _run_tests(
    table: Table,
    positions: list[int],
    shared: dict[str, Data],
    options: dict[str, Any],
    progress: Progress,
) -> Iterator[_Tests]:
    """Test the columns one by one, or if they are lazy, many to each read of the rows."""
    size, bar = COLUMNS_TOGETHER if table.is_lazy else 1, Bar(False if table.is_lazy else progress)
    try:
        for start in range(0, len(positions), size):
            bar.show("screening", start, len(positions))
            columns = {j: table.column(j) for j in positions[start : start + size]}
            calls = {
                (j, null): Call(partial(_test, table.names[j], null, options), {"x": x} | shared)
                for j, x in columns.items()
                for null in ("constant", "linear")
            }
            if table.is_lazy:
                with start_workers(options.get("n_threads"), progress) as workers:
                    outcomes = run_together(calls, workers)
            else:
                outcomes = {key: call.function(**call.arguments) for key, call in calls.items()}
            for j in columns:
                yield _Tests(table.names[j], outcomes[j, "constant"], outcomes[j, "linear"])
    finally:
        bar.close()


def _report(tests: list[_Tests]) -> None:
    """Refuse a response that no column could be tested on, and give each warning once."""
    if not any(one.effect.result for one in tests):
        for fault in (one.effect.fault for one in tests):
            if fault and fault.argument == "y":
                raise ValueError(f"response cannot be tested: {fault}")
    affected: dict[str, list[str]] = {}
    for one in tests:
        for message in dict.fromkeys(one.effect.warnings + one.linearity.warnings):
            affected.setdefault(message, []).append(one.column)
    for message, columns in affected.items():
        warn(f"{message} (testing {', '.join(columns)})")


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
    response_position = table.position("response", response)
    shared, used = {"y": table.column(response_position)}, {response_position}
    for option in ROW_OPTIONS:
        named = table.named(option, options.get(option))
        if named:
            shared[option] = table.select(named)
            used.update(named)
        elif named is None and options.get(option) is not None:
            shared[option] = options[option]
    if columns is None:
        positions = [j for j in range(len(table.labels)) if j not in used]
    else:
        positions = table.positions("columns", columns)
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("columns must hold at least one column besides response, and none twice")
    others = {option: value for option, value in options.items() if option not in ROW_OPTIONS}
    tests = list(_run_tests(table, positions, shared, others, progress))
    _report(tests)
    return [one.finding() for one in tests]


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
    response : str, or a column label of any other type
    columns : sequence of labels, optional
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
        "n": [int(result.n) if result else 0 for result in effects],
        "effect_size": [float(result.fit.explained) if result else np.nan for result in effects],
    }
    logs = {}
    for kind, results in ("effect", effects), ("linearity", [one.linearity for one in found]):
        log_p = np.array([result.log_pvalue if result else np.nan for result in results])
        out[f"{kind}_pvalue"] = np.exp(log_p).tolist()
        out[f"{kind}_adjusted"] = _adjusted(log_p, adjust).tolist()
        logs[f"{kind}_log_pvalue"] = log_p.tolist()
    return table.like(out | logs | {"note": [one.note for one in found]})
