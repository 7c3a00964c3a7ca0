"""The calibrated search: the p-value of the best of several candidates.

Each candidate has its own tail, which is exact for independent normal noise. The search costs as
much as τ independent tries would, where τ changes slowly with the level ℓ = −log p. It is estimated
at a few fixed levels from the overlap of the candidates' rejection regions under normal scores, and
interpolated. docs/derivations/search.md derives this and numbers its equations, and the study
`search` checks the constants.
"""

import math

import numpy as np

from rpkrr._laws.candidates import Candidates
from rpkrr._laws.law import NullLaw
from rpkrr._laws.overlap import Sampler, Selection
from rpkrr._laws.window import Window
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: The windows of levels start this ratio apart: log τ is all but linear in log ℓ between them.
SPACING = 1.5
#: These powers of it run from p = 0.46 to p = 5e-39. The last window takes Bonferroni's bound.
POWERS = range(-2, 12)
#: The draws that serve all the usual levels, for a standard error of about 0.8% near p = 0.05.
DRAWS = 12_288
#: The low windows share this many, and each far one has as many, for an error of a few percent.
FEW_DRAWS = 3_072
#: GCV's choice is a rarer and rougher event than that of the least p-value.
SELECTION_FACTOR = 6
#: The level of p = 0.05, where accuracy matters most.
_USUAL_LEVEL = 3.0
#: The usual windows start below Bonferroni's level for p = 0.01, so that they enclose it.
_USUAL_MARGIN = 1.6

#: Windows that start below this level bear only on p-values above 0.08.
_LOW_START = 1.5

_WINDOWS = [Window(SPACING**power) for power in POWERS]
_KNOTS = np.array([window.log_level for window in _WINDOWS])


def gcv_selection(candidates: Candidates, rest: float | None = None) -> Selection | None:
    """GCV's rule, if it chose among these candidates. `rest` is as in `Selection`."""
    if candidates.gcv is None:
        return None
    d, (variances, dof) = np.array([one.d for one in candidates.searched]), candidates.gcv
    return Selection(d * (2 - d), (dof - d @ variances) ** 2, dof, rest)


class Search:
    """Calibrates the least p-value over prior, or the p-value that a `Selection` picks.

    Nothing is simulated until `adjust` needs it, and what it gives for one p-value does not depend
    on the others that it is given.
    """

    def __init__(self, law: NullLaw, workers: Workers, selection: Selection | None = None) -> None:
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
        far_start = _USUAL_LEVEL + spread + _USUAL_MARGIN
        low = [k for k in windows if _WINDOWS[k].start < _LOW_START]
        usual = [k for k in windows if _LOW_START <= _WINDOWS[k].start < far_start]
        if low:
            self._simulate(low, _LOW_START, FEW_DRAWS)
        if usual:
            self._simulate(usual, _USUAL_LEVEL + spread / 2, DRAWS)
        for k in windows[len(low) + len(usual) :]:
            self._simulate([k], math.exp(_WINDOWS[k].log_level), FEW_DRAWS)

    def _simulate(self, windows: list[int], tilt_level: float, draws: int) -> None:
        draws *= 1 if self._selection is None else SELECTION_FACTOR
        overlaps = self._sampler.overlaps(tilt_level, [_WINDOWS[k] for k in windows], draws)
        for k, overlap in zip(windows, overlaps.tolist(), strict=True):
            tries = self._bonferroni
            if not math.isnan(overlap):
                tries = _WINDOWS[k].tries(overlap * self._sampler.total_prior, self._bonferroni)
            # The least p-value over prior is no greater than the likeliest candidate's.
            self._log_tries[k] = math.log(tries if self._selection else max(tries, 1.0))

    def adjust(self, log_p: Array) -> Array:
        """Turn the log of the p-value over prior that was found into the search's log p-value."""
        log_p = np.minimum(log_p + self._log_largest_prior, 0.0)
        if len(self._priors) > 1 and self.law.weights.any():
            log_p = _sidak(log_p, self._log_tries_at(-log_p))
        return log_p

    def inverse(self, log_p: float) -> float:
        """What `adjust` turns into this log p-value. τ changes so slowly that two steps suffice."""
        found = np.array(log_p)
        if len(self._priors) > 1 and self.law.weights.any():
            found = found - math.log(self._bonferroni)
            for _ in range(2):
                found = _sidak(np.array(log_p), -self._log_tries_at(-found))
        return float(found) - self._log_largest_prior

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
