"""The ridge fit of one kernel, with the null model's terms unpenalised."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._ext import linalg
from rpkrr._model.null_fit import NullFit
from rpkrr._model.smoothing import Criterion, RidgePath, lam_range, minimiser, shrinkage
from rpkrr._model.spectrum import ABSORBED, Spectrum
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: Below this shrinkage, its square underflows in the statistic.
_LEAST_SHRINKAGE = 1e-50


@dataclass(frozen=True)
class Ridge:
    """A fit in the Demmler-Reinsch basis h = (I − H)U @ `rotation`.

    Those functions are orthogonal on the data, with squared lengths `nu`, and the penalty is λ
    times the sum of their squared coefficients `coef`. So the fit is the posterior mean under the
    prior N(0, σ²/λ). `lam`, `rss` and the residual `dof` have an entry for each response.
    """

    spectrum: Spectrum
    to_null: Array
    rotation: Array
    nu: Array
    coef: Array
    lam: Array
    rss: Array
    dof: Array
    gcv_lams: Array
    gcv_scores: Array

    @cached_property
    def on_data(self) -> Array:
        """What the fit adds to the null fit, as coefficients of X."""
        return self.spectrum.to_scores @ (self.rotation @ self.coef)

    @property
    def on_curve(self) -> Array:
        """The same fit at the data's rows, continued elsewhere with the least norm."""
        return self.spectrum.to_curve @ (self.rotation @ self.coef)

    def to_coordinates(self, on_data: bool) -> Array:
        """The map from a row of X to the fit's functions: the null model's Q, and then h."""
        to_scores = self.spectrum.to_scores if on_data else self.spectrum.to_curve
        return np.concatenate([self.to_null, to_scores @ self.rotation], axis=1)

    @cached_property
    def precision(self) -> Array:
        """Each coordinate's squared length on the data plus its penalty, in a row a response."""
        precision = np.ones((len(self.lam), self.to_null.shape[1] + len(self.nu)))
        precision[:, self.to_null.shape[1] :] = self.nu + self.lam[:, None]
        return precision

    @cached_property
    def noise_variance(self) -> Array:
        return self.rss / np.maximum(self.dof, 1.0)


def require_in_scale(spectrum: Spectrum, lam: float) -> None:
    if not lam > 0 or not shrinkage(spectrum.mu, np.array(lam))[0] > _LEAST_SHRINKAGE:
        raise ValueError(f"lam is {lam:g}, out of all proportion to the kernel's eigenvalues")


def fit_ridge(
    spectrum: Spectrum,
    null: NullFit,
    lam: float | str | Array = "reml",
    variance: Array | float | None = None,
    copies: Array | float = 0.0,
) -> Ridge:
    """Fit at the given λ, one for all responses or one each, or at each one's choice by a rule.

    The rules are "reml" and "gcv". `variance` and `copies` are those of `RidgePath.reml`.
    """
    # The features (I − H)U√μ have the singular values √ν.
    root = np.sqrt(spectrum.mu)
    if len(spectrum.unexplained):
        vectors, singular, right = linalg.svd(spectrum.power(0.5, np.diag(root)))
    else:  # The null model takes nothing from U.
        vectors = right = np.eye(len(root))
        singular = root
    live = np.arange(len(root)) < spectrum.rank
    singular = singular * live
    nu = singular**2
    coordinates = vectors.T @ spectrum.power(-0.5, spectrum.z) * live[:, None]
    path = RidgePath(nu, live * 1.0, coordinates.T, null.rss, null.n, null.dof)

    grid = lam_range(nu, path.variances, null.dof) if spectrum.rank else np.full(2, spectrum.mu[0])
    if isinstance(lam, str):
        criteria: dict[str, Criterion] = {
            "gcv": path.gcv,
            "reml": partial(path.reml, variance=variance, copies=copies),
        }
        lams = minimiser(criteria[lam], grid)
    else:
        lams = np.full(len(null.rss), lam)
    remainder = path.remainder(lams[:, None])
    rotation = root[:, None] * right.T
    return Ridge(
        spectrum=spectrum,
        to_null=null.to_null,
        rotation=rotation,
        # An absorbed direction may keep a trace on the data, which a tiny λ must not magnify.
        nu=np.where(live, nu, ABSORBED * (rotation**2).sum(axis=0)),
        coef=coordinates * shrinkage(nu, lams).T / np.where(singular > 0, singular, 1.0)[:, None],
        lam=lams,
        rss=remainder.rss[:, 0],
        dof=remainder.dof[:, 0],
        gcv_lams=grid,
        gcv_scores=path.gcv(grid[None]).T,
    )
