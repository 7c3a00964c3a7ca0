"""The ridge fit, with the null model's columns and the covariates unpenalised."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._runtime.types import Array
from rpkrr._stats.model import Model
from rpkrr._stats.smoothing import Gcv, lam_range, shrinkage
from rpkrr._stats.spectrum import ABSORBED


@dataclass(frozen=True)
class Ridge:
    """A fit in coordinates h = (U - Q overlapᵀ) @ `turn`, orthogonal with squared norms `nu`.

    The fitted values are Q on_side + h `coef`. The coefficients' prior is N(0, σ²/λ).
    """

    piece: int
    turn: Array
    nu: Array
    coef: Array
    lam: Array
    rss: Array
    dof: Array
    grid: Array
    scores: Array

    def on_design(self, model: Model) -> Array:
        """What the fit adds to the null fit, as coefficients of [F, 1, Z]."""
        return model.scores(model.spectra[self.piece]) @ (self.turn @ self.coef)


def solve(model: Model, piece: int, lam: float | None) -> Ridge:
    """Fit at λ, or at each response's GCV choice if that is None."""
    spectrum, summary = model.spectra[piece], model.summary
    root = np.sqrt(spectrum.mu)
    left, singular, right = linalg.svd(spectrum.power(0.5, np.diag(root)))
    live = np.arange(len(root)) < spectrum.rank
    singular = singular * live
    nu = singular**2
    along = left.T @ spectrum.power(-0.5, spectrum.z[:, model.fitted]) * live[:, None]
    gcv = Gcv(nu, live * 1.0, along.T, summary.rss[model.fitted], summary.n, summary.dof)
    grid = lam_range(nu, gcv.share, summary.dof) if spectrum.rank else np.full(2, spectrum.mu[0])
    lams = gcv.minimiser(grid) if lam is None else np.full(model.sample.k, lam)
    rss, dof = gcv.remainder(lams[:, None])
    coef = along * shrinkage(nu, lams).T / np.where(singular > 0, singular, 1.0)[:, None]
    turn, scores = root[:, None] * right.T, gcv.score(grid[None]).T
    # An absorbed direction may keep a trace on the data, which a tiny λ must not magnify.
    nu = np.where(live, nu, ABSORBED * np.sum(turn**2, axis=0))
    return Ridge(piece, turn, nu, coef, lams, rss[:, 0], dof[:, 0], grid, scores)
