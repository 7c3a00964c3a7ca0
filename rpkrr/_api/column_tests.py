"""The two tests of each column, for `screen` and its picture.

They are `distance_test`'s, but share one survey of the rows and one sketch. Columns in memory are
tested side by side, a thread to each. Those of a Dask table share each read of its partitions.
"""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rpkrr._api import calls, engine
from rpkrr._api.distance import DistanceOptions, checked_options, distance_test
from rpkrr._api.table_arguments import table_arguments
from rpkrr._fit.outcome import outcome
from rpkrr._inference.evidence import Evidence
from rpkrr._input.columns import is_dask
from rpkrr._input.dask.lockstep import Call, run_together
from rpkrr._input.dataframe import DataTable
from rpkrr._input.lazy.source import hold_all
from rpkrr._input.opening import parsed_once
from rpkrr._results import tables
from rpkrr._results.tests import DistanceResult
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataError, DataValueError
from rpkrr._runtime.types import Data, Progress
from rpkrr._runtime.warnings import collected, warn
from rpkrr._runtime.workers import Workers, start_workers
from rpkrr._sweep.survey import MissingValuesError, Survey
from rpkrr._sweep.sweeper import complete
from rpkrr._terms import term_lists
from rpkrr._terms.base import base_of
from rpkrr._terms.hypotheses import hypothesis

#: Columns of a Dask table that share each read. Their tests all hold a few megabytes at once.
COLUMNS_TOGETHER = 128

_CONSTANT, _LINEAR = hypothesis("constant"), hypothesis("linear")


@dataclass(frozen=True)
class ColumnTest:
    """What a table needs of one test. The whole `result` is made only if it will be drawn."""

    n: int
    evidence: Evidence
    result: DistanceResult | None


@dataclass(frozen=True)
class ColumnTests:
    """One column's two tests, the `fault` that ruled out any of them, and their warnings."""

    column: str
    effect: ColumnTest | None = None
    linearity: ColumnTest | None = None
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
        curved = linearity.evidence if linearity else None
        return tables.Row(self.column, effect.n, effect.evidence, curved, self.note)


def _is_about_the_column(error: DataError) -> bool:
    """y may have no noise left beside this column, or on the rows where it is present."""
    return error.argument == "x" or (error.argument == "y" and isinstance(error, DataValueError))


@dataclass(frozen=True)
class _Screen:
    """What the columns share. Fits are kept only if they will be `drawn`."""

    options: DistanceOptions
    nan_policy: str
    drawn: bool

    def _tests(self, survey: Survey) -> Iterator[ColumnTest]:
        """That of the effect, and then that of linearity."""
        options, neighbour = self.options, None
        y = complete(outcome(survey, options.family, noise_var=options.noise_var))
        tested = term_lists.tested_terms(survey, _CONSTANT, options.kernel)
        terms = term_lists.null_terms(survey, _CONSTANT, options.kernel.rng)
        base = base_of(survey, 0)
        fitted = (tested[0], options.fit_lam) if self.drawn else None
        for null in _CONSTANT, _LINEAR:
            if null is _LINEAR:
                if tested[0].line is None:
                    raise DataValueError(
                        "x", "x is categorical, so there is no line to depart from"
                    )
                calls.check_link(survey, null, options.family)
                terms = [*terms, tested[0].line]
            found = complete(engine.test(y, base, terms, tested, options.test, fitted, neighbour))
            evidence, neighbour = found.results.evidence[-1], found.null
            result = options.result(survey, found, tested, null.name) if self.drawn else None
            yield ColumnTest(survey.n, evidence, result)

    def find(self, column: str, workers: Workers, x: Data, y: Data, **others: Data) -> ColumnTests:
        """A column that cannot be tested gives a fault; a fault of the call itself is raised."""
        found = ColumnTests(column)
        with collected() as warnings:
            try:
                rows, family = {"x": x, "y": y}, self.options.family
                survey = calls.read(workers, self.nan_policy, True, rows, family=family, **others)
                tests = self._tests(survey)
                found = replace(found, effect=next(tests))
                found = replace(found, linearity=next(tests))
            except MissingValuesError as error:
                raise ValueError(f"in testing column {column!r} as x, {error}") from None
            except DataError as error:
                if not _is_about_the_column(error):
                    raise
                found = replace(found, fault=error.with_traceback(None))
        return replace(found, warnings=warnings if found.effect else ())


def _in_memory(
    screen: _Screen, table: DataTable, positions: list[int], shared: dict[str, Data], pool: Workers
) -> Iterator[ColumnTests]:
    shared = parsed_once(shared)
    hold_all([table.select(positions), *shared.values()], pool)
    with Workers(pool.threads, one_of_many=len(positions) > 1) as workers:

        def find(j: int) -> ColumnTests:
            # Its own workers, so that what it has coded is dropped when its tests end.
            with Workers(pool.threads, one_of_many=workers.one_of_many, within=workers) as own:
                return screen.find(table.names[j], own, table.column(j), **shared)

        yield from pool.interruptible(lambda: list(pool.map(find, positions, "screening")))


def _in_lockstep(
    screen: _Screen, table: DataTable, positions: list[int], shared: dict[str, Data], pool: Workers
) -> Iterator[ColumnTests]:
    with Workers(pool.threads) as workers:
        for start in range(0, len(positions), COLUMNS_TOGETHER):
            together = {
                j: Call(
                    partial(screen.find, table.names[j], workers), {"x": table.column(j)} | shared
                )
                for j in positions[start : start + COLUMNS_TOGETHER]
            }
            yield from run_together(together, pool).values()


def _report(found: list[ColumnTests]) -> None:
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


def test_columns(
    table: DataTable,
    response: Any,
    columns: Sequence[Any] | None,
    progress: Progress,
    options: dict[str, Any],
    drawn: bool = False,
) -> list[ColumnTests]:
    options = _with_defaults(options)
    parts = table_arguments(table, response, columns, options)
    positions, shared = parts.tested, parts.arguments

    options["groups"] = shared.get("groups")
    if isinstance(
        options["rng"], np.random.Generator | np.random.BitGenerator | np.random.RandomState
    ):
        # It gives one seed for all, so that it does not matter which thread comes first.
        options["rng"] = int(checks.generator(options["rng"]).integers(2**63))
    names = inspect.signature(checked_options).parameters
    screen = _Screen(
        checked_options(*(options[name] for name in names)), options["nan_policy"], drawn
    )
    in_dask = table.is_dask or (not table.source and any(map(is_dask, shared.values())))
    with start_workers(options["n_threads"], progress) as pool:
        found = list(
            (_in_lockstep if in_dask else _in_memory)(screen, table, positions, shared, pool)
        )
    _report(found)
    return found
