"""The ridge fit of one kernel, to what a fit of other terms leaves. H is their hat matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._ext import paths, spectra
from rpkrr._fit.spectrum import Spectrum
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import Hat, PenalisedFit
from rpkrr._solve.smoothing import RidgePath, shrinkage

#: Below this shrinkage, its square underflows in the statistic.
_LEAST_SHRINKAGE = 1e-50


@dataclass(frozen=True)
class Ridge:
    """A fit in the Demmler-Reinsch basis h = (I − H)U @ `rotation`.

    Those functions are orthogonal on the data, with squared lengths `nu`, and the penalty is λ
    times the sum of their squared coefficients `coef`. So the fit is the posterior mean under the
    prior N(0, σ²/λ). `lam`, `rss` and the residual `dof` have an entry for each response.
    X @ `to_basis` is the other terms' Q, and `path` has the fits at every λ.
    """

    spectrum: Spectrum
    others: Hat
    rotation: Array
    coef: Array
    lam: Array
    rss: Array
    dof: Array
    path: RidgePath

    @classmethod
    def of(cls, figures: Sequence[Array], spectrum: Spectrum, others: PenalisedFit) -> "Ridge":
        """From what `_ext/spectra.pyx` has found."""
        rotation, coef, lam, rss, dof, nu, live, coordinates = figures
        path = RidgePath(nu, live, coordinates, others.rss, others.n, others.dof)
        return cls(spectrum, others.hat, rotation, coef, lam, rss, dof, path)

    @cached_property
    def nu(self) -> Array:
        """An absorbed direction may keep a trace on the data, which a tiny λ must not magnify."""
        traces = spectra.ABSORBED * np.sum(self.rotation**2, axis=0)
        return np.where(self.path.variances > 0, self.path.mu, traces)

    @property
    def to_basis(self) -> Array:
        return self.others.to_basis

    @cached_property
    def on_data(self) -> Array:
        """What the fit adds to that of the other terms, as coefficients of X."""
        return self.spectrum.to_scores @ (self.rotation @ self.coef)

    @property
    def on_curve(self) -> Array:
        """The same fit at the data's rows, continued elsewhere with the least norm."""
        return self.spectrum.to_curve @ (self.rotation @ self.coef)

    def to_coordinates(self, on_data: bool) -> Array:
        """The map from a row of X to the fit's functions: Q, and then h."""
        to_scores = self.spectrum.to_scores if on_data else self.spectrum.to_curve
        return np.concatenate([self.to_basis, to_scores @ self.rotation], axis=1)

    @cached_property
    def precision(self) -> Array:
        """Each coordinate's squared length on the data plus its penalty, in a row a response."""
        precision = np.ones((len(self.lam), self.to_basis.shape[1] + len(self.nu)))
        precision[:, self.to_basis.shape[1] :] = self.nu + self.lam[:, None]
        return precision

    @property
    def to_unit(self) -> Array:
        """The rotation to those of h that the other terms do not absorb, scaled to unit length."""
        live = slice(self.spectrum.rank)
        return self.rotation[:, live] / np.sqrt(self.nu[live])

    @cached_property
    def to_curved(self) -> Array:
        """The map from a row of X to those functions."""
        return self.spectrum.to_scores @ self.to_unit

    def hat_root(self, lam: float) -> Array:
        """R, such that the whole fit at this λ has the hat matrix X R Rᵀ XᵀW."""
        shrunk = shrinkage(self.nu[: self.spectrum.rank], np.array(lam))
        return np.concatenate([self.to_basis, self.to_curved * np.sqrt(shrunk)], axis=1)


def require_in_scale(spectrum: Spectrum, lam: float) -> None:
    if not lam > 0 or not shrinkage(spectrum.mu, np.array(lam))[0] > _LEAST_SHRINKAGE:
        raise ValueError(f"lam is {lam:g}, out of all proportion to the kernel's eigenvalues")


def fit_ridge(
    spectrum: Spectrum,
    others: PenalisedFit,
    lam: float | str | Array = "reml",
    variance: float | None = None,
) -> Ridge:
    """Fit at the given λ, one for all responses or one each, or at each one's choice by a rule.

    The rules are "reml" and "gcv". `variance` is that of `RidgePath.reml`.
    """
    rule, held = (lam, 0.0) if isinstance(lam, str) else ("held", lam)
    lams = np.full(len(others.rss), held)
    figures = spectra.ridge(
        spectrum, others.rss, others.dof, paths.RULES[rule], lams, variance or 0.0
    )
    return Ridge.of(figures, spectrum, others)
