"""The calibrated search: the p-value of the best of several candidates.

Each candidate's own tail is exact. The search costs as much as τ independent tries would, where τ
changes slowly with the level ℓ = −log p. It is estimated at a few fixed levels from the overlap of
the candidates' rejection regions, and interpolated. docs/derivations/search.md derives this and
numbers its equations, and the study `search` checks the constants.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import overload

import numpy as np

from rpkrr._inference.candidates import Candidates
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.overlap import Sampler, Selection
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: The windows of levels start this ratio apart: log τ is all but linear in log ℓ between them.
SPACING = 1.5
#: Its powers run from p = 0.64 to p = 3e-38. The last window takes Bonferroni's bound.
POWERS = range(-2, 12)
#: A wider window lowers the variance. Beyond these widths its bias passes half a percent.
RELATIVE_WIDTH, GREATEST_WIDTH = 1.25, 4.0
#: The draws that serve all the usual levels, for a standard error of about 0.6% near p = 0.05.
DRAWS = 12_288
#: Each further window has its own draws, for a standard error of a few percent.
FAR_DRAWS = 3_072
#: GCV's choice is a rarer and rougher event than that of the least p-value.
SELECTION_FACTOR = 6
#: The level of p = 0.05, where accuracy matters most.
_USUAL_LEVEL = 3.0
#: The usual windows start below Bonferroni's level for p = 0.01, so that they enclose it.
_USUAL_MARGIN = 1.6


@dataclass(frozen=True)
class _Window:
    """A range of levels, over which a ramp rises from 0 to 1 (equation 2).

    Its kernel is the density of the levels at which the squared ramp says that one try rejects.
    """

    start: float

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Levels, and weights for integrals against the slope of the squared ramp."""
        nodes, weights = np.polynomial.legendre.leggauss(6)
        heights = (nodes + 1) / 2
        return self.start + self._width * heights, weights * heights

    @property
    def _width(self) -> float:
        return min(RELATIVE_WIDTH * self.start, GREATEST_WIDTH)

    def _mean(self, function: Callable[[Array], Array]) -> float:
        levels, weights = self._quadrature
        return float(np.average(function(levels), weights=weights * np.exp(-levels)))

    @cached_property
    def log_level(self) -> float:
        """The log of the level that the window stands for."""
        return self._mean(np.log)

    @cached_property
    def anchors(self) -> list[float]:
        """Two levels at which the candidates' ramps are made to agree, and then the heights there.

        One standard deviation either side of the kernel's mean, a quadratic error averages to zero.
        """
        mean = self._mean(lambda levels: levels)
        deviation = math.sqrt(self._mean(lambda levels: (levels - mean) ** 2))
        levels = [mean - deviation, mean + deviation]
        return [*levels, *((level - self.start) / self._width for level in levels)]

    @cached_property
    def _one_try(self) -> list[tuple[float, float]]:
        """The quadrature's weights, and at each level the log of the chance that one try misses."""
        levels, weights = self._quadrature
        return list(zip(weights.tolist(), np.log1p(-np.exp(-levels)).tolist(), strict=True))

    def _rejection(self, tries: float) -> tuple[float, float]:
        """The mean squared ramp of the best of so many independent tries, and its derivative."""
        value = slope = 0.0
        for weight, log_miss in self._one_try:
            value -= weight * math.expm1(tries * log_miss)
            slope -= weight * math.exp(tries * log_miss) * log_miss
        return value, slope

    def tries(self, price: float, most: float) -> float:
        """The τ at which independent tries reject `price` times as often as one (equation 4).

        The chance is concave in τ, so Newton's steps from 0 rise to the root, if there is one.
        """
        target, tries, step = price * self._rejection(1.0)[0], 0.0, math.inf
        while tries < most and step > 1e-6 * tries:
            value, slope = self._rejection(tries)
            step = (target - value) / slope if slope else math.inf
            tries += step
        return min(tries, most)


_WINDOWS = [_Window(SPACING**power) for power in POWERS]
_KNOTS = np.array([window.log_level for window in _WINDOWS])


def gcv_selection(candidates: Candidates, rest: float | None = None) -> Selection | None:
    """GCV's rule, if it chose among these candidates. `rest` is as in `Selection`."""
    if candidates.gcv is None:
        return None
    d, dof = candidates.shrinkages, candidates.gcv.dof
    return Selection(d * (2 - d), (dof - d @ candidates.gcv.variances) ** 2, dof, rest)


class Search:
    """Calibrates the least p-value over prior, or the p-value that a `Selection` picks.

    Nothing is simulated until `adjust` needs it, and what it gives for one p-value does not depend
    on the others that it is given.
    """

    def __init__(self, law: JointLaw, workers: Workers, selection: Selection | None = None) -> None:
        self.law, self._workers, self._selection = law, workers, selection
        priors = np.array([one.prior for one in law.candidates])
        self._log_largest_prior = math.log(priors.max())
        self._priors = priors / priors.max()
        self._bonferroni = float(self._priors.sum())
        # log τ, by the number of the window.
        self._log_tries = {len(_WINDOWS) - 1: math.log(self._bonferroni)}

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.law, self._priors, self._selection, self._workers)

    def _estimate(self, windows: list[int]) -> None:
        """Fill in log τ for these windows."""
        # The search's p-value is 0.05 at a level between those of one try and of Bonferroni's.
        spread = math.log(self._bonferroni)
        usual = [k for k in windows if _WINDOWS[k].start < _USUAL_LEVEL + spread + _USUAL_MARGIN]
        if usual:
            self._simulate(usual, _USUAL_LEVEL + spread / 2, DRAWS)
        for k in windows[len(usual) :]:
            self._simulate([k], math.exp(_WINDOWS[k].log_level), FAR_DRAWS)

    def _simulate(self, windows: list[int], tilt_level: float, draws: int) -> None:
        draws *= 1 if self._selection is None else SELECTION_FACTOR
        anchors = np.array([_WINDOWS[k].anchors for k in windows])
        overlaps = self._sampler.overlaps(tilt_level, anchors, draws)
        for k, overlap in zip(windows, overlaps.tolist(), strict=True):
            tries = self._bonferroni
            if not math.isnan(overlap):
                tries = _WINDOWS[k].tries(overlap * self._sampler.total_prior, self._bonferroni)
            # The least p-value over prior is no greater than the likeliest candidate's.
            self._log_tries[k] = math.log(tries if self._selection else max(tries, 1.0))

    @overload
    def adjust(self, log_p: float) -> float: ...
    @overload
    def adjust(self, log_p: Array) -> Array: ...
    def adjust(self, log_p: float | Array) -> float | Array:
        """Turn the log of the p-value over prior that was found into the search's log p-value."""
        log_p = np.minimum(log_p + self._log_largest_prior, 0.0)
        if len(self._priors) > 1 and self.law.weights.any():
            log_p = _sidak(log_p, self._log_tries_at(-log_p))
        return log_p if np.ndim(log_p) else float(log_p)

    def _log_tries_at(self, levels: Array) -> Array:
        log_levels = np.log(np.maximum(levels, _WINDOWS[0].start))
        # A p-value of 1 stays 1, and NaN stays NaN, whatever τ is.
        above = set(np.searchsorted(_KNOTS, np.asarray(log_levels)[levels > 0]).tolist())
        needed = {k for j in above for k in (j - 1, j) if 0 <= k < len(_WINDOWS)}
        self._estimate(sorted(needed - set(self._log_tries)))
        known = sorted(self._log_tries)
        return np.interp(log_levels, _KNOTS[known], [self._log_tries[k] for k in known])


def _sidak(log_p: Array, log_tries: Array) -> Array:
    """log(1 − (1 − p)^τ), which is log τp to every digit once p is below e⁻⁴⁰."""
    with np.errstate(divide="ignore"):
        log_miss = np.exp(log_tries) * np.log1p(-np.exp(np.maximum(log_p, -40.0)))
    return np.where(log_p < -40, log_p + log_tries, np.log(-np.expm1(log_miss)))
