"""The responses of a call, and all that is known of them before any model is fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._families.families import Family
from rpkrr._fit import absorption
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.points import KnownMean, Offset, WorkingResiduals
from rpkrr._sweep.posterior import Covariances
from rpkrr._sweep.repeats import Repeats
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Total
from rpkrr._terms.hypotheses import Hypothesis

#: An offset that varies by more is surely not on the link's scale, and its exponential overflows.
_WIDEST_OFFSET = 200.0
_NO_OFFSET = Offset()
#: Residuals within this share of y's size, which is a few roundings, are no noise at all.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class Outcome:
    """y follows the `family` about the `offset` plus a model. `noise_var` is the caller's.

    Under a family, each response has its mean in `means`, and in `intercepts` a constant η that
    about fits it. `binary` marks the counts that are all 0 or 1. `refusals` gathers the reasons why
    some responses among many have no result.

    A family's weights have the `mean_weight`, and may all be `whole_weights`. A 0/1 row of weight w
    has the variance `unit` × V(μ)/w: the unit is 1 if the weights count trials. If rows are copies,
    `repeats` says how often each occurs.
    """

    survey: Survey
    family: Family
    offset: Offset
    noise_var: float | None
    intercepts: Array
    means: Array
    binary: Array
    #: A root mean square of residuals that is only rounding. A family's residuals are in η.
    rounding: Array
    refusals: dict[int, DataValueError] = field(default_factory=dict)
    mean_weight: float = 1.0
    whole_weights: bool = True
    unit: float = 1.0
    repeats: Repeats | None = None
    #: Those of any random effects, once a fit has found them. Its nulls keep them.
    covariances: Covariances | None = None
    #: Whether the call is to test a shape in each response's fit.
    asks_shape: bool = False

    @property
    def keeps_sums(self) -> bool:
        """Whether a fit must. One of many responses has no method that would use them."""
        return self.asks_shape or len(self.binary) == 1

    @cached_property
    def may_be_trials(self) -> bool:
        """Whether these look like the rows of a frequency table."""
        events = self.family.bounded and bool(self.binary.all())
        return events and self.whole_weights and self.mean_weight > 1

    def with_rows_as_units(self) -> "Outcome":
        """For a sandwich, under which only the ratios of the weights have a meaning."""
        if self.family.linear:
            return self
        return replace(self, unit=self.mean_weight, whole_weights=False)

    def where(self, response: int) -> str:
        return self.survey.encodings["y"].where(response)

    def dispersion(self, response: int) -> float | None:
        """The noise's variance, or a family's dispersion, if it is known."""
        return self.noise_var or (self.unit if self.binary[response] else None)

    async def without_known_mean(self) -> "Outcome":
        """A test is of y against f₀, but its fit is y's own."""
        plain = await outcome(self.survey, self.family, noise_var=self.noise_var)
        return replace(
            plain, unit=self.unit, whole_weights=self.whole_weights, repeats=self.repeats
        )

    @contextmanager
    def refusing(self, response: int) -> Iterator[None]:
        """Note a fault of this response and go on, unless it is the only one."""
        try:
            yield
        except DataValueError as error:
            if error.argument != "y" or len(self.binary) == 1:
                raise
            self.refusals[response] = error.with_traceback(None)

    def require_events(self, response: int) -> None:
        if not np.isfinite(self.intercepts[response]):
            value = self.survey.ranges["y"][0, response]
            message = f"is {value:g} in every row, so no model of it can be fitted"
            if value < self.survey.ranges["y"][1, response]:
                message = "has a mean of 0 or less, which the log link cannot give"
            raise DataValueError("y", f"{self.where(response)} {message}")

    async def start(self, design: Design, responses: Array) -> WorkingResiduals:
        """A family's working residuals about a constant, or about an effect for each level."""
        about, offset = np.zeros((design.width, len(responses))), self.offset
        if design.factors.random:
            about[design.constant + design.has_mean] = self.intercepts[responses]
        elif not design.factors:
            about[design.constant] = self.intercepts[responses] * design.intercept
        else:
            levels = await absorption.starting_effects(
                self.survey, self.family, offset, self.intercepts, design.factors, responses
            )
            offset = replace(offset, levels=levels)
        eta = self.family.link.predictor(self.means[responses[:1]])
        typical = float(self.family.working(eta, self.means[responses[:1]]).weight[0])
        factors = np.ones(len(responses))
        return WorkingResiduals(
            design, offset, responses, about, self.family, about, factors, typical
        )


def _totals(family: Family, offset: Offset, origin: Array, reading: Reading) -> Array:
    """Σw, Σwy, Σ|y(1 − y)|, Σwμ at η = offset − `origin`, and the sum of w's fractional parts."""
    block = reading.block
    y: Any = block.values["y"]
    w = np.ones(len(block)) if block.weights is None else block.weights
    means = family.mean(offset.at(block, slice(None)) - origin)
    expected = w @ means if len(means) == len(w) else w.sum() * means[0]
    fractions = 0.0 if block.weights is None else np.sum(w - np.floor(w))
    if block.has_sparse_y:
        mixed = np.bincount(y.indices, np.abs(y.data * (1 - y.data)), y.shape[1])
    else:
        mixed = np.einsum("ij->j", np.abs(y * (1 - y)))
    return np.array(np.broadcast_arrays(w.sum(), w @ y, mixed, expected, fractions))


def _offset_origin(survey: Survey, offset: Offset) -> Array:
    """A typical value of the offset, which must be on the link's scale."""
    known = offset.at(survey.pilot, slice(None))
    spread = np.ptp(survey.ranges["offset"]) if offset.argument else 0.0
    if max(spread, np.ptp(known, axis=0).max()) > _WIDEST_OFFSET:
        argument = "offset" if spread > _WIDEST_OFFSET else "null"
        raise DataValueError(
            argument,
            f"{argument} varies by more than {_WIDEST_OFFSET:g}, but is on the link's scale; "
            "for an exposure, give its logarithm",
        )
    return known.mean(axis=0)


async def outcome(
    survey: Survey, family: Family, null: Hypothesis | None = None, noise_var: float | None = None
) -> Outcome:
    x, count, known = survey.encodings["x"], len(survey.responses), None
    if null and null.function is not None and x.labelled:
        raise DataValueError("x", "null cannot be a function of a categorical x; give its values")
    if null and (null.function is not None or null.values is not None):
        known = KnownMean(null.function, x.origins, x.flat, count)
    has_offset, zeros = "offset" in survey.ranges, np.zeros(count)
    offset = Offset(has_offset, known) if has_offset or known else _NO_OFFSET
    if family.linear:
        small = _ROUNDING * np.abs(survey.ranges["y"]).max(axis=0)
        return Outcome(survey, family, offset, noise_var, zeros, zeros, zeros.astype(bool), small)

    family.require_support(survey.encodings["y"], survey.ranges["y"])
    origin = _offset_origin(survey, offset)
    totals = await sums_of(survey, Total(None, partial(_totals, family, offset, origin)))
    weight, observed, mixed, expected, fractions = totals
    intercepts = family.shift(observed, expected, weight) - origin
    # A proportion that is always 1 fits exactly, whatever rounding made of its total.
    intercepts[(survey.ranges["y"][0] == 1) & family.bounded] = np.inf
    binary = (mixed == 0) & family.distribution.counts
    means, small = observed / weight, np.full(count, _ROUNDING)
    found = Outcome(survey, family, offset, noise_var, intercepts, means, binary, small)
    return replace(found, mean_weight=float(weight[0]) / survey.n, whole_weights=not fractions[0])
