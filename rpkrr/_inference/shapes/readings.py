"""Estimates of a curve at some places, and the standard scores of their contrasts."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._ext import linalg
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A sandwich on this many degrees of freedom takes a quarter of its variance from the model's.
_BORROWED_DOF = 8.0
#: A contrast with less than this share of its parts' variance is 0 by the model's form.
_ROUNDING = 1e-12
#: One whose variance is so many times the noise's own is that of a prior: the data do not know it.
_UNIDENTIFIED = 1e3


def symmetric_root(covariance: Array) -> Array:
    """R with RRᵀ = covariance. It is continuous in the covariance, as no eigenvector is."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    values, vectors = linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray(scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def _variances(rows: Array, covariance: Array) -> Array:
    return np.maximum(np.einsum("ij,ij->i", rows @ covariance, rows), 0.0)


@dataclass(frozen=True)
class Contrasts:
    """The `estimates` and `errors` of some contrasts, each with its t law's `dof`.

    Their errors are correlated as `loadings` @ ε are. Only those that are `usable` have a meaning.
    """

    estimates: Array
    errors: Array
    dof: Array
    loadings: Array
    usable: Array

    @property
    def zscores(self) -> Array:
        """The normal deviates that have the same tails."""
        t = np.abs(self.estimates) / self.errors
        tails = scipy.special.stdtr(self.dof, -t)
        # Where that underflows, the first term of its logarithm serves.
        far = -self.dof / 2 * np.log1p(t**2 / self.dof)
        logs = np.where(tails > 1e-300, np.log(np.maximum(tails, 1e-300)), far)
        return np.asarray(-np.sign(self.estimates) * scipy.special.ndtri_exp(logs) * self.usable)

    def reaches(self, zscores: Array) -> Array:
        """The half widths of intervals that have these normal deviates' tails."""
        return np.asarray(
            -self.errors * scipy.special.stdtrit(self.dof, scipy.special.ndtr(-zscores))
        )


@dataclass(frozen=True)
class Readings:
    """A curve's `values` at ascending `places`, which stand for these `weights` of the rows.

    Their covariance is `model` under the family's own variance, unless there is a `sandwich`; plus
    the squared `bias` that any penalty may have caused. The sandwich has `dofs` degrees of freedom
    at each place, and no contrast has more than `dof`. One event moves a value by its `events`.
    """

    places: Array
    weights: Array
    values: Array
    model: Array
    sandwich: Array | None
    bias: Array
    dofs: Array
    dof: float
    events: Array

    @property
    def covariance(self) -> Array:
        return np.asarray((self.model if self.sandwich is None else self.sandwich) + self.bias)

    @cached_property
    def root(self) -> Array:
        """That of the covariance by which a search is paid for.

        A sandwich of few groups has too low a rank, and would understate the search.
        """
        if self.sandwich is None:
            return symmetric_root(self.covariance)
        scale = np.median(self.sandwich.diagonal() / np.maximum(self.model.diagonal(), 1e-300))
        return symmetric_root(self.covariance + self.model * scale * len(self.values) / self.dof)

    def contrasts(self, rows: Array) -> Contrasts:
        """Of the `rows` @ values. See "Standard scores" in docs/derivations/shape.md."""
        estimates = rows @ self.values
        of_model = _variances(rows, self.model)
        bias = _variances(rows, self.bias)
        parts = rows**2 * self.model.diagonal()
        whole = np.maximum(parts.sum(axis=1), np.finfo(float).tiny)
        shares = parts / whole[:, None]
        # The third cumulant over the second, times the estimate. It is positive for an excess.
        skewed = (shares * rows) @ self.events * estimates

        if self.sandwich is None:
            # Bernstein's variance, for an excess of events; and the like for a balance of few.
            unsigned = np.abs(shares * rows) @ np.abs(self.events) * np.abs(estimates)
            kurtotic = unsigned * np.minimum(unsigned / np.maximum(of_model, _ROUNDING * whole), 4)
            variances = of_model + np.maximum(skewed / 3, kurtotic / 12)
            dof = np.full(len(rows), self.dof)
        else:
            own = _variances(rows, self.sandwich)
            dof = 1 / np.maximum(shares**2 @ (1 / self.dofs), np.finfo(float).tiny)
            borrowed = (_BORROWED_DOF / (dof + _BORROWED_DOF)) ** 2
            floor = own + borrowed * np.maximum(of_model - own, 0.0)
            variances = np.maximum(floor, own - np.minimum(skewed, 0.0))
            dof += _BORROWED_DOF * of_model / np.maximum(np.maximum(own, of_model), 1e-300)
            dof = np.clip(dof, 1.0, self.dof)

        usable = (of_model > _ROUNDING * whole) & (bias < _UNIDENTIFIED * of_model)
        loadings = rows @ self.root
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
        errors = np.sqrt(np.maximum(variances + bias, np.finfo(float).tiny))
        return Contrasts(estimates, errors, dof, loadings, usable)
