"""The tests that make up one of independence, among columns that have been turned into scores.

A search for a graph tests one column, given the same others, against many. Its null model does not
depend on the column that is tested, so that is chosen once and kept.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.special

from rpkrr._api import calls, engine
from rpkrr._bases.design import PreparedCoef
from rpkrr._families.families import GAUSSIAN
from rpkrr._fit import copies, estimation, growth
from rpkrr._fit.growth import itself
from rpkrr._fit.outcome import outcome
from rpkrr._fit.working_model import Regression
from rpkrr._inference.error_models import ErrorModel, checked_errors, settled
from rpkrr._inference.score_test import TestOptions, score_test, with_noise
from rpkrr._input.columns import Columns
from rpkrr._input.labels import Labels
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import UninformativeError
from rpkrr._runtime.types import Array, Seed
from rpkrr._runtime.warnings import listed
from rpkrr._runtime.workers import Workers
from rpkrr._solve.least_squares import Penalties
from rpkrr._solve.penalties import Smoothing
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.sweeper import complete
from rpkrr._sweep.wants import Collected, Reading
from rpkrr._terms import regressors, term_lists, thresholds
from rpkrr._terms.base import base_of
from rpkrr._terms.hypotheses import hypothesis
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Curve, Term

Value = TypeVar("Value")

#: A column's spread has this share of its level, since a change of mean is the commoner.
_SPREAD_SHARE = 0.3
#: Of a factor as a response, so many of the commonest levels are looked at alone. The others are
#: dealt into as many classes, which bounds the cost and still sees each of them.
_MOST_LEVELS = 8
#: A tested curve starts with so many knots, since scores have no long tails. It may be refined.
_KNOTS = 12
#: Null models that are kept. Each holds its residuals, and its terms hold the given columns.
_KEPT = 256

_CONSTANT = hypothesis("constant")
_OPTIONS = TestOptions(
    checked_errors("auto", None, None),
    projected=True,
    diagnosed=False,
    measured=False,
)


def normal_scores(values: Array) -> Array:
    """Van der Waerden's scores. Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(scipy.special.ndtri(ranks / (len(values) + 1))[places])


@dataclass(frozen=True, eq=False)
class Response:
    """A function of a column that is tested, with its `weight` among that column's.

    A spread is that of the residuals from the null model of a `mean`. The plain square would have
    the squared fit in its mean, whose products of columns are too many for a null model.
    """

    name: str
    values: Array
    weight: float
    mean: "Response | None" = None


@dataclass(frozen=True, eq=False)
class Scored:
    """A column's complete rows: normal scores for numbers, or the codes of its `levels`."""

    name: str
    values: Array
    levels: list[Any]

    @cached_property
    def varies(self) -> bool:
        return bool(np.ptp(self.values) > 0)

    def _shares(self) -> list[Response]:
        order = np.argsort(-np.bincount(self.values), kind="stable")
        alone, others = order[:_MOST_LEVELS], order[_MOST_LEVELS:]
        classes = list(alone[:1, None] if len(alone) == 2 else alone[:, None])  # One tells all.
        classes += [others[j::_MOST_LEVELS] for j in range(min(len(others), _MOST_LEVELS))]
        found = []
        for members in classes:
            levels = listed([str(self.levels[j]) for j in members])
            indicator = 1.0 * np.isin(self.values, members)
            found.append(
                Response(f"the share of {self.name} = {levels}", indicator, 1 / len(classes))
            )
        return found

    @cached_property
    def responses(self) -> list[Response]:
        values, name = self.values, self.name
        if self.levels:
            return self._shares()
        if np.isin(values, [values.min(), values.max()]).all():
            return [Response(f"the mean of {name}", values, 1.0)]
        mean = Response(f"the mean of {name}", values, 1 - _SPREAD_SHARE)
        return [mean, Response(f"the spread of {name}", values, _SPREAD_SHARE, mean)]


Table: TypeAlias = tuple[Scored, ...]


def scored(survey: Survey) -> dict[str, Table]:
    """The columns of each argument."""
    found = {}
    for argument, matrix in survey.rows.take(np.arange(survey.n)).values.items():
        encoding = survey.encodings[argument]
        found[argument] = tuple(
            Scored(
                name,
                one.astype(np.intp) if code.labelled else normal_scores(one),
                list(code.levels),
            )
            for name, code, one in zip(encoding.labels, encoding.codes, matrix.T, strict=True)
        )
    return found


def _as_argument(table: Table) -> Columns:
    cells: list[Any] = [
        Labels(one.values, one.levels, True, True) if one.levels else one.values[:, None]
        for one in table
    ]
    return Columns(cells, len(table[0].values), False, tuple(one.name for one in table))


@dataclass(frozen=True)
class _Null:
    """The adequate null model of the values `y`, and what it leaves of them.

    Its last term is a curve in the `index`, if it has one.
    """

    y: Array
    index: Table
    terms: tuple[Term, ...]
    penalties: Penalties
    coarse: list[Term]
    residuals: Array


class _Recent(dict[Hashable, Value]):
    """Keeps only the values that were last asked for."""

    def at(self, key: Hashable, make: Callable[[], Value]) -> Value:
        self[key] = value = self.pop(key) if key in self else make()
        if len(self) > _KEPT:
            del self[next(iter(self))]
        return value


def _survey(workers: Workers, x: Table, y: Array, given: Table) -> Survey:
    arguments = {"x": _as_argument(x), "y": y}
    return calls.read(
        workers, "raise", True, arguments, given=_as_argument(given) if given else None
    )


def _product(coef: PreparedCoef, reading: Reading) -> Array:
    fitted = reading.point.design.times(reading.rows, coef)
    return np.broadcast_to(fitted[:, 0], len(reading.block))


async def _fitted_values(null: Regression) -> Array:
    product = partial(_product, null.design.prepare(null.residuals.coef))
    return np.concatenate(await sums_of(null.survey, Collected(null.residuals, product)))


class ScoredTests:
    """Tests among the same rows, which share their null models."""

    def __init__(self, rng: Seed) -> None:
        self._kernel = term_lists.KernelOptions("auto", "auto", None, rng, True, True)
        self._nulls, self._terms = _Recent[_Null](), _Recent[list[Term]]()

    def components(
        self, x: Table, y: Table, given: Table, workers: Workers, enough: float = -math.inf
    ) -> Iterator[tuple[float, str]]:
        """Each function's log p-value over its share of the level, and its name; y's mean first.

        One that is below `enough` is an upper bound.
        """
        given = tuple(one for one in given if one.varies)
        each = [
            (response, other, 2 * len(own) / response.weight)
            for own, other in ((y, x), (x, y))
            for column in own
            for response in column.responses
        ]
        for response, other, tries in sorted(each, key=lambda one: one[0].mean is not None):
            options = replace(_OPTIONS, enough=enough - math.log(tries))
            try:
                log_pvalue = complete(self._test(response, other, given, workers, options))
            except UninformativeError:
                log_pvalue = 0.0  # What is constant, or is determined, is independent of all else.
            yield log_pvalue + math.log(tries), response.name

    async def _test(
        self, response: Response, x: Table, given: Table, workers: Workers, options: TestOptions
    ) -> float:
        if not any(one.varies for one in x):
            raise UninformativeError("x", "x is constant")
        null, kept, tested, errors = await self._null(response, x, given, workers)
        engine.require_testable(null, tested, kept.coarse)
        options = replace(options, errors=errors)
        return float((await score_test(null, tested, options)).evidence[-1].log_pvalue[0])

    async def _null(
        self, response: Response, x: Table, given: Table, workers: Workers
    ) -> tuple[Regression, _Null, list[Term], ErrorModel]:
        """Its fit in a design that holds x's terms, what is kept of it, those terms and errors."""
        # A null's knots are shared with x if that is one number, and x's with the given numbers.
        setting = given, len(x) == 1 and not x[0].levels
        kept = self._nulls.get((response, setting))
        if kept is not None:
            values, index = kept.y, kept.index
        elif response.mean is not None:
            mean = (
                self._nulls.get((response.mean, setting))
                or (await self._null(response.mean, x, given, workers))[1]
            )
            values, index = mean.residuals**2, mean.index
        else:
            values, index = response.values, ()
            if len(given) > 1:
                index = await self._index(_survey(workers, x, values, given), setting)
        survey, numbers = (
            _survey(workers, x, values, given + index),
            sum(not one.levels for one in given),
        )
        tested = self._terms.at((x, "beside", numbers), partial(self._tested_terms, survey))
        y, base = await outcome(survey, GAUSSIAN), base_of(survey, 0)
        errors, y = await settled(_OPTIONS.errors, y, base, tested)
        if kept is None:
            of_index = term_lists.main_effects(regressors.varying(survey, "given"))[len(given) :]
            plain = _survey(workers, x, values, given) if index else survey
            # The steps are y's and not x's, since this null serves any x.
            terms = self._null_terms(plain, setting) + thresholds.steps(plain, "y")
            (adequate,) = await growth.of_null(base, tested).adequate(
                y, terms + of_index, survey.responses, itself
            )
            null = adequate.fit
            with_noise(null)
            kept = _Null(
                values,
                index,
                null.model.terms,
                null.working.penalties,
                adequate.coarse,
                values - await _fitted_values(null),
            )
        else:
            model, held = Model.of(base, kept.terms, tested), Smoothing(held=kept.penalties)
            (working,) = await estimation.working_models(y, model, survey.responses, held)
            null = working.fitted()
        return null, self._nulls.at((response, setting), lambda: kept), tested, errors

    def _null_terms(self, survey: Survey, setting: Hashable) -> list[Term]:
        return self._terms.at(
            setting, partial(term_lists.smooth_null_terms, survey, _CONSTANT, self._kernel.rng)
        )

    async def _index(self, survey: Survey, setting: Hashable) -> Table:
        """A first fit of y on the given columns, as one more of them.

        Scores bend a sum of curves into interactions of every order, which no null model could
        hold. A curve in the first fit bends it alike, as in Pregibon's (1980) test of a link.
        """
        model = Model.of(base_of(survey, 0), self._null_terms(survey, setting))
        y = await copies.with_repeats(
            await outcome(survey, GAUSSIAN), may_be_many=True, exactly=False
        )
        smoothing = Smoothing(null=True)
        (working,) = await estimation.working_models(y, model, survey.responses, smoothing)
        null = working.fitted()
        with_noise(null)
        return (Scored("their fit", await _fitted_values(null), []),)

    def _tested_terms(self, survey: Survey) -> list[Term]:
        first, *others = term_lists.tested_terms(survey, _CONSTANT, self._kernel)
        if isinstance(first, Curve):  # Scores are on an even enough scale already.
            first = replace(first, size=min(first.size, _KNOTS), may_warp=False, may_rank=False)
        return [first, *others]
