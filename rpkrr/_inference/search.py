"""The price of a search: how much likelier any of several forms is to reach a level than one.

Each form's own tail is exact. Only their overlap is simulated, in s dimensions, by drawing
from a mixture of exponential tilts, one towards each form's rejection region. The expected
number of forms that reject is known exactly, so the estimate is a ratio that lies between 1
and that number of forms at any level: there is no Monte Carlo floor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpkrr._ext import linalg, loops, tail
from rpkrr._inference.candidates import Candidate, Candidates
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: The price is simulated at levels this far apart, as a ratio of -log p, and interpolated.
SPACING = 1.6
#: Coordinates of one kernel beyond this many are too small to affect the overlap.
COORDINATES = 384
_KEY = (0x243F6A8885A308D3, 0x13198A2E03707344)
_CHUNK = 1024


@dataclass(frozen=True)
class Selection:
    """GCV as a simulation repeats it: minimise (total - gains @ z²) / denominators.

    The total is `rest` + ‖z‖², or if that is None, a sum of `dof` squared normals.
    """

    gains: Array
    denominators: Array
    dof: int
    rest: float | None

    def pick(self, squares: Array, total: Array) -> Array:
        """The index of the form that is chosen for each column of z²."""
        if self.rest is not None:
            total = self.rest + squares.sum(axis=0)
        return ((total - self.gains @ squares) / self.denominators[:, None]).argmin(axis=0)


def gcv_selection(candidates: Candidates, rest: float | None = None) -> Selection | None:
    if candidates.gcv is None:
        return None
    d, dof = candidates.shrinkages, candidates.gcv.dof
    return Selection(d * (2 - d), (dof - d @ candidates.gcv.variances) ** 2, dof, rest)


def _draws(level: float) -> int:
    """Most near the usual significance levels, where the error is held below 1%."""
    return 49152 if 3 < level < 5 else 16384 if level > 2 else 2048


class Search:
    """Calibrates the smallest p-value of the forms, or that of the one a `Selection` picks.

    An `estimated` covariance serves one response, and warrants less precision.
    """

    def __init__(
        self,
        forms: Sequence[Candidate],
        covariance: Array,
        dof: int,
        workers: Workers,
        selection: Selection | None = None,
        estimated: bool = False,
    ) -> None:
        d = np.zeros((len(forms), len(covariance)))
        kept = np.zeros(len(covariance), bool)
        for row, form in zip(d, forms, strict=True):
            row[form.block] = form.d / form.d.max()
            kept[form.block][:COORDINATES] = True
        self._d, self._covariance = d[:, kept], covariance[np.ix_(kept, kept)]
        self._dof, self._workers, self._estimated = dof, workers, estimated
        self._selection = selection and replace(selection, gains=selection.gains[:, kept])
        self._total_dof = dof or (selection.dof if selection and selection.rest is None else 0)
        self._handicaps = np.array([form.handicap for form in forms])
        self._nodes: dict[int, float] = {}

    @cached_property
    def _root(self) -> Array:
        """The symmetric root, so that the draws move smoothly with the data."""
        values, vectors = linalg.eigh(self._covariance)
        live = np.flatnonzero(values > 1e-13 * values[-1])[-self._total_dof :]
        vectors = vectors[:, live]
        turn = vectors.T
        if 0 < self._total_dof < len(values):
            fixed = loops.draw(_KEY, -1 - np.arange(len(values)), len(live))
            left, _, right = linalg.svd(vectors.T @ fixed)
            turn = left @ right
        return (vectors * np.sqrt(values[live])) @ turn

    @cached_property
    def _axes(self) -> list[tuple[Array, Array]]:
        """Each form's weights, and its axes among the normals times the weights' roots."""
        root = self._root

        def of(d: Array) -> tuple[Array, Array]:
            scaled = d[d > 0, None] * root[d > 0]
            values, vectors = linalg.eigh(scaled @ scaled.T)
            live = np.flatnonzero(values > 1e-14 * values[-1])[-root.shape[1] :]
            return values[live], scaled.T @ vectors[:, live]

        return list((self._workers.map if len(root) > 48 else map)(of, list(self._d)))

    def _tilt(self, j: int, level: float) -> tuple[float, float, float]:
        """The form's threshold, the tilt towards it, and that tilt's log normaliser."""
        weights = self._axes[j][0]
        t, theta = tail.form_quantile(-level, weights, self._dof)
        shift = t if self._dof else 0.0
        log_mgf = -0.5 * np.log1p(-2 * theta * (weights - shift)).sum()
        log_mgf -= 0.5 * (self._dof - len(weights)) * math.log1p(2 * theta * shift)
        return t, theta, log_mgf - theta * (t - shift)

    def _sampler(self, j: int, theta: float, base: float) -> Array:
        """The map from standard normals to z under a tilt."""
        weights, axes = self._axes[j]
        flat, scale = base**-0.5, (base - 2 * theta * weights) ** -0.5
        gain = 2 * theta * (scale * flat) ** 2 / (scale + flat)
        return flat * self._root + (self._root @ axes * gain) @ axes.T

    def _log_tries(self, level: float, stream: int = 0) -> float:
        """The price at p = exp(-level), as the log of a number of independent tries."""
        count, latent, squared = len(self._d), self._root.shape[1], self._d**2
        tilts = np.array([self._tilt(j, level + extra) for j, extra in enumerate(self._handicaps)])
        t, theta, log_normaliser = tilts.T[:, :, None]
        draws = _draws(level) * (1 if self._selection is None else 3)
        each = -(-draws // (count * (4 if self._estimated else 1)))
        normals = loops.draw(_KEY, np.arange(each) + (stream << 32), latent)
        lengths = np.einsum("ij,ij->i", normals, normals)

        def component(j: int) -> Array:
            base = 1 + 2 * theta[j, 0] * t[j, 0] * bool(self._dof)
            sampler, sums = self._sampler(j, theta[j, 0], base), np.zeros(2)
            rng, spare = np.random.default_rng([*_KEY, j]), self._total_dof - latent
            # The tilts share their normals, but each takes them in another order.
            sampler = sampler[:, rng.permutation(latent)]
            untilted = lengths + (rng.chisquare(spare, each) if spare > 0 else 0)
            for start in range(0, each, _CHUNK):
                squares = sampler @ normals[start : start + _CHUNK].T
                squares *= squares
                values = squared @ squares
                # The tilted sum of all squares follows from the untilted one.
                total = (untilted[start : start + _CHUNK] + 2 * theta[j] * values[j]) / base
                excess = values - (t * total if self._dof else t)
                logs = np.clip(theta * excess - (log_normaliser + level), -300.0, 300.0)
                weight, rejects = 1 / np.exp(logs).sum(axis=0), excess > 0
                hits = rejects.sum(axis=0)
                event = hits > 0
                if self._selection is not None:
                    event = rejects[self._selection.pick(squares, total), np.arange(len(total))]
                sums += weight @ event, weight @ hits
            return sums

        # Threads pay only where the matrix products outweigh the steps between them.
        run = self._workers.map if each * latent**2 > 2**21 else map
        events, hits = sum(run(component, range(count)), np.zeros(2))
        price = np.exp(-self._handicaps).sum() * (events / hits if events else 1.0)
        p = math.exp(-min(level, 100.0))
        return math.log(math.log1p(-min(price * p, 1 - 1e-4)) / math.log1p(-p))

    def _interpolated(self, level: float) -> float:
        place = math.log(level, SPACING)
        ends = math.floor(place), math.floor(place) + 1
        for node in ends:
            if node not in self._nodes:
                self._nodes[node] = self._log_tries(SPACING**node, node)
        return float(np.interp(place, ends, [self._nodes[node] for node in ends]))

    def adjust(self, log_p: float) -> float:
        """Turn the log p-value of the form that was found into that of the search."""
        if len(self._d) == 1 or log_p == 0.0:
            return log_p
        # Beyond these levels the price has settled, and the thresholds lose their digits.
        level = min(max(-log_p, 0.4), 400.0, 3.0 * self._dof or math.inf)
        log_tries = (self._log_tries if self._estimated else self._interpolated)(level)
        if log_p < -40:
            return log_p + log_tries
        log_miss = math.log(-math.expm1(log_p)) if log_p > -1 else math.log1p(-math.exp(log_p))
        return math.log(-math.expm1(math.exp(log_tries) * log_miss))
