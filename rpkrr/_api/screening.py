"""The two tests of each column, for `screen` and its picture.

They are `distance_test`'s, but share one survey of the rows and one sketch. Columns in memory are
tested side by side, a thread to each. Those of a Dask table share each read of its partitions.
"""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rpkrr._api import calls, steps
from rpkrr._api.distance import DistanceTest, checked_test, distance_test
from rpkrr._api.roles import roles
from rpkrr._input.columns import is_dask
from rpkrr._input.dataframe import DataTable
from rpkrr._input.lockstep import Call, run_together
from rpkrr._input.opening import parsed_once
from rpkrr._model.builders import kernel_model, with_null
from rpkrr._model.hypotheses import Hypothesis, hypothesis
from rpkrr._model.terms import Model
from rpkrr._passes.survey import MissingValuesError, Survey
from rpkrr._results import tables
from rpkrr._results.tests import DistanceResult
from rpkrr._results.verdicts import Asked, distance_result
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataError, DataValueError
from rpkrr._runtime.types import Data, Progress
from rpkrr._runtime.warnings import collected, warn
from rpkrr._runtime.workers import Workers, start_workers

#: Columns of a Dask table that share each read. Their tests all hold a few megabytes at once.
COLUMNS_TOGETHER = 128

_CONSTANT, _LINEAR = hypothesis("constant"), hypothesis("linear")


@dataclass(frozen=True)
class Outcome:
    """What a table needs of one test. The whole `result` is made only if it will be drawn."""

    n: int
    log_pvalue: float
    explained: float
    result: DistanceResult | None


@dataclass(frozen=True)
class Finding:
    """One column's two tests, the `fault` that ruled out any of them, and their warnings."""

    column: str
    effect: Outcome | None = None
    linearity: Outcome | None = None
    fault: DataError | None = None
    warnings: Sequence[str] = ()

    @property
    def note(self) -> str | None:
        if self.fault is None:
            return None
        return f"linearity: {self.fault}" if self.effect else str(self.fault)

    def row(self) -> tables.Row:
        effect, linearity = self.effect, self.linearity
        if effect is None:
            return tables.Row(self.column, note=self.note)
        curved = linearity.log_pvalue if linearity else np.nan
        return tables.Row(
            self.column, effect.n, effect.explained, effect.log_pvalue, curved, self.note
        )


def _is_about_the_column(error: DataError) -> bool:
    """y may have no noise left beside this column, or on the rows where it is present."""
    return error.argument == "x" or (error.argument == "y" and isinstance(error, DataValueError))


@dataclass(frozen=True)
class _Screen:
    """What the columns share. Fits are kept only if they will be `drawn`."""

    test: DistanceTest
    method: str
    nan_policy: str
    drawn: bool

    def _answer(self, task: steps.Task, null: Hypothesis, model: Model) -> steps.Answer:
        return steps.refined_answer(task, null, self.test.smoother, self.test.refines, model)

    def _outcome(self, task: steps.Task, null: Hypothesis, found: steps.Answer) -> Outcome:
        data, fit, result = task.likelihood.survey, steps.conclude(task, found), None
        if self.drawn:
            asked = Asked(null.name, self.method, task.noise.errors)
            result = distance_result(data, found.tests, fit, asked)
        log_pvalue = min(one.fields["log_pvalue"][0] for one in found.tests)
        return Outcome(data.n, log_pvalue, found.explained.get(0, np.nan), result)

    def _task(self, data: Survey, null: Hypothesis, unless_drawn: steps.FitUse) -> steps.Task:
        task = self.test.task(data, null)
        return task if self.drawn else replace(task, fit=unless_drawn)

    def _linearity(self, data: Survey, model: Model, was_refined: bool) -> Outcome:
        if data.rows.encodings["x"].labelled:
            raise DataValueError("x", "x is categorical, so there is no line to depart from")
        # Its fit is all but the effect's, which has shown whether the sketch is fine enough.
        task = self._task(data, _LINEAR, steps.FitUse.CHECK if was_refined else steps.FitUse.SKIP)
        linear = with_null(data, _LINEAR, model.tested, self.test.smoother.rng, model.projected)
        return self._outcome(task, _LINEAR, self._answer(task, _LINEAR, linear))

    def find(self, column: str, workers: Workers, x: Data, y: Data, **others: Data) -> Finding:
        """A column that cannot be tested gives a fault; a fault of the call itself is raised."""
        found = Finding(column)
        with collected() as warnings:
            try:
                rows, family = {"x": x, "y": y}, self.test.family
                data = calls.read(workers, self.nan_policy, True, rows, family=family, **others)
                task = self._task(data, _CONSTANT, steps.FitUse.CHECK)
                model = kernel_model(data, _CONSTANT, self.test.smoother)
                answer = self._answer(task, _CONSTANT, model)
                found = replace(found, effect=self._outcome(task, _CONSTANT, answer))
                linearity = self._linearity(data, model, was_refined=len(answer.tests) > 1)
                found = replace(found, linearity=linearity)
            except MissingValuesError as error:
                raise ValueError(f"in testing column {column!r} as x, {error}") from None
            except DataError as error:
                if not _is_about_the_column(error):
                    raise
                found = replace(found, fault=error.with_traceback(None))
        return replace(found, warnings=warnings if found.effect else ())


def _in_memory(
    screen: _Screen, table: DataTable, positions: list[int], shared: dict[str, Data], pool: Workers
) -> Iterator[Finding]:
    shared = parsed_once(shared)
    with closing(Workers(pool.threads, one_of_many=len(positions) > 1)) as workers:

        def find(j: int) -> Finding:
            return screen.find(table.names[j], workers, table.column(j), **shared)

        yield from pool.interruptible(lambda: list(pool.map(find, positions, "screening")))


def _in_lockstep(
    screen: _Screen, table: DataTable, positions: list[int], shared: dict[str, Data], pool: Workers
) -> Iterator[Finding]:
    with closing(Workers(pool.threads)) as workers:
        for start in range(0, len(positions), COLUMNS_TOGETHER):
            together = {
                j: Call(
                    partial(screen.find, table.names[j], workers), {"x": table.column(j)} | shared
                )
                for j in positions[start : start + COLUMNS_TOGETHER]
            }
            yield from run_together(together, pool).values()


def _report(found: list[Finding]) -> None:
    """Refuse a response that no column could be tested on, and give each warning once."""
    if not any(one.effect for one in found):
        for one in found:
            if one.fault and one.fault.argument == "y":
                raise ValueError(f"response cannot be tested: {one.fault}")
    affected: dict[str, list[str]] = {}
    for one in found:
        for message in dict.fromkeys(one.warnings):
            affected.setdefault(message, []).append(one.column)
    for message, columns in affected.items():
        warn(f"{message} (testing {', '.join(columns)})")


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """All of `distance_test`'s options."""
    if "null" in options:
        raise TypeError("null cannot be given: screen tests the constant and the linear null")
    bound = inspect.signature(distance_test).bind(None, None, **options)
    bound.apply_defaults()
    return bound.arguments


def findings(
    table: DataTable,
    response: Any,
    columns: Sequence[Any] | None,
    progress: Progress,
    options: dict[str, Any],
    drawn: bool = False,
) -> list[Finding]:
    options = _with_defaults(options)
    parts = roles(table, response, columns, options)
    positions, shared = parts.tested, parts.arguments

    options["groups"] = shared.get("groups")
    if isinstance(
        options["rng"], np.random.Generator | np.random.BitGenerator | np.random.RandomState
    ):
        # It gives one seed for all, so that it does not matter which thread comes first.
        options["rng"] = int(checks.generator(options["rng"]).integers(2**63))
    test = checked_test(*(options[name] for name in inspect.signature(checked_test).parameters))
    screen = _Screen(test, options["method"], options["nan_policy"], drawn)
    is_lazy = table.is_lazy or any(map(is_dask, shared.values()))
    with start_workers(options["n_threads"], progress) as pool:
        found = list(
            (_in_lockstep if is_lazy else _in_memory)(screen, table, positions, shared, pool)
        )
    _report(found)
    return found
