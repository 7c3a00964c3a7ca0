"""The price of a search: how much likelier any of several forms is to reach a level than one.

Each form's own tail is exact. Only their overlap is simulated, in s dimensions, by drawing
from a mixture of exponential tilts, one towards each form's rejection region. The expected
number of forms that reject is known exactly, so the estimate is a ratio that lies between 1
and that number of forms at any level: there is no Monte Carlo floor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._ext import linalg, loops, tail
from .._typing import Array
from .._workers import Workers
from .law import Form

#: Levels are grouped in bands of this ratio in -log p, each simulated once.
BAND = 1.25
#: Coordinates of one kernel beyond this many are too small to affect the overlap.
COORDINATES = 384
_KEY = (0x243F6A8885A308D3, 0x13198A2E03707344)
_CHUNK = 2048


@dataclass(frozen=True)
class Selection:
    """GCV as a simulation repeats it: minimise (total - gains @ z²) / denominators.

    The total is `rest` + ‖z‖², or if that is None, a sum of `dof` squared normals.
    """

    gains: Array
    denominators: Array
    dof: int
    rest: float | None


@dataclass(frozen=True)
class _Tilt:
    threshold: float
    theta: float
    log_normaliser: float


def _draws(level: float, selecting: bool) -> int:
    """Most near the usual significance levels, where the error is held below 1%."""
    return (65536 if 2.3 < level < 5.6 else 16384 if level > 1.5 else 4096) * (1 + selecting)


class Search:
    """Calibrates the smallest p-value of the forms, or that of the one a `Selection` picks."""

    def __init__(
        self, forms: Sequence[Form], covariance: Array, dof: int, selection: Selection | None = None
    ) -> None:
        d = np.zeros((len(forms), len(covariance)))
        kept = np.zeros(len(covariance), bool)
        for row, form in zip(d, forms, strict=True):
            row[form.block] = form.d / form.d.max()
            kept[form.block][:COORDINATES] = True
        self._d, self._covariance = d[:, kept], covariance[np.ix_(kept, kept)]
        self._dof, self._selection = dof, selection
        self._gains = None if selection is None else selection.gains[:, kept]
        self._total_dof = dof or (selection.dof if selection and selection.rest is None else 0)
        self._bands: dict[int, Array] = {}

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
        axes = []
        for d in self._d:
            scaled = d[d > 0, None] * self._root[d > 0]
            values, vectors = linalg.eigh(scaled @ scaled.T)
            live = np.flatnonzero(values > 1e-14 * values[-1])[-self._root.shape[1] :]
            axes.append((values[live], scaled.T @ vectors[:, live]))
        return axes

    def _tilt(self, j: int, level: float) -> _Tilt:
        weights = self._axes[j][0]
        t, theta = tail.form_quantile(-level, weights, self._dof)
        shift = t if self._dof else 0.0
        log_mgf = -0.5 * np.log1p(-2 * theta * (weights - shift)).sum()
        log_mgf -= 0.5 * (self._dof - len(weights)) * math.log1p(2 * theta * shift)
        return _Tilt(t, theta, log_mgf - theta * (t - shift))

    def _sampler(self, j: int, tilt: _Tilt) -> Array:
        """The map from standard normals to z under a tilt."""
        weights, axes = self._axes[j]
        base = 1 + 2 * tilt.theta * tilt.threshold * bool(self._dof)
        flat, scale = base**-0.5, (base - 2 * tilt.theta * weights) ** -0.5
        gain = 2 * tilt.theta * (scale * flat) ** 2 / (scale + flat)
        return (flat * self._root + (self._root @ axes * gain) @ axes.T).T

    def _simulate(self, band: int, workers: Workers) -> Array:
        """The log of the price at both ends of a band, from one sample."""
        count, latent = len(self._d), self._root.shape[1]
        levels = BAND**band, BAND ** (band + 1)
        tilts = [self._tilt(j, level) for level in levels for j in range(count)]
        t, theta, log_normaliser = np.array([list(vars(one).values()) for one in tilts]).T[
            ..., None
        ]
        each = -(-_draws(math.sqrt(levels[0] * levels[1]), self._gains is not None) // len(tilts))
        squared = self._d**2

        def tally(c: int, sampler: Array, index: Array, rest: Array) -> Array:
            normals = loops.draw(_KEY, index, latent)
            z = normals @ sampler
            z *= z
            values = squared @ z.T
            total = rest + np.einsum("ij,ij->i", normals, normals)
            if self._total_dof:
                shift = 2 * theta[c] * t[c] * bool(self._dof)
                total = (total + 2 * theta[c] * values[c % count]) / (1 + shift)
            excess = values - (t * total if self._dof else t).reshape(2, count, -1)
            logs = theta * excess.reshape(2 * count, -1) - log_normaliser
            top = logs.max(axis=0)
            density = top + np.log(np.exp(logs - top).sum(axis=0))
            rejects = excess > 0
            hits, event = rejects.sum(axis=1), rejects.any(axis=1)
            if self._selection is not None:
                if self._selection.rest is not None:
                    total = self._selection.rest + z.sum(axis=1)
                scores = (total - self._gains @ z.T) / self._selection.denominators[:, None]
                event = rejects[:, scores.argmin(axis=0), np.arange(len(z))]
            weight = np.exp(np.minimum(np.array(levels)[:, None] - density, 600.0))
            return np.array([(weight * event).sum(axis=1), (weight * hits).sum(axis=1)])

        def component(c: int) -> Array:
            sampler = self._sampler(c % count, tilts[c])
            index = np.arange(c * each, (c + 1) * each)
            rest = np.zeros(each)
            if self._total_dof > latent:
                rest = np.random.default_rng([*_KEY, c]).chisquare(self._total_dof - latent, each)
            cuts = [slice(start, start + _CHUNK) for start in range(0, each, _CHUNK)]
            return np.sum([tally(c, sampler, index[cut], rest[cut]) for cut in cuts], axis=0)

        events, hits = sum(workers.map(component, range(len(tilts))), np.zeros((2, 2)))
        price = count * np.where(events > 0, events, 1.0) / np.where(events > 0, hits, 1.0)
        # As a number of independent tries, which varies slowly with the level and keeps p < 1.
        p = np.exp(-np.minimum(levels, 100.0))
        return np.log(np.log1p(-np.minimum(price * p, 1 - 1e-4)) / np.log1p(-p))

    def _place(self, log_p: float) -> float:
        # Beyond these levels the price has settled, and the thresholds lose their digits.
        deepest = min(500.0, 4.0 * self._dof or math.inf)
        return math.log(min(max(-log_p, 0.3), deepest), BAND)

    def adjust(self, log_p: float, workers: Workers) -> float:
        """Turn the log p-value of the form that was found into that of the search."""
        if len(self._d) == 1 or log_p == 0.0:
            return log_p
        place = self._place(log_p)
        band = math.floor(place)
        if band not in self._bands:
            self._bands[band] = self._simulate(band, workers)
        log_tries = float(np.interp(place - band, [0, 1], self._bands[band]))
        if log_p < -40:
            return log_p + log_tries
        log_miss = math.log(-math.expm1(log_p)) if log_p > -1 else math.log1p(-math.exp(log_p))
        return math.log(-math.expm1(math.exp(log_tries) * log_miss))
