"""The covariance of one response's fit, with a sandwich for its sampling part."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._inference.error_models.events import with_unseen_events
from rpkrr._inference.error_models.groups import CR2, GroupScores, LeverageDirections, residual_root
from rpkrr._inference.error_models.meat import Meat, covariance_of
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.uncertainty import GroupInfluence
from rpkrr._model.fits import Fit
from rpkrr._runtime.types import Array

#: A curve adjusts another term if its roughness adds this share to that one's variance, beyond what
#: it would add to an unrelated column's.
_ADJUSTED = 0.25
#: A combination of the other terms' coefficients with less than this share of the spread is none.
_ROUNDING = 1e-8


def adjusts(fit: Fit, rough: float, smooth: float) -> bool:
    """Whether the curve apart overlaps the other terms at the `rough` λ, and not at the `smooth`.

    To smooth it would then pass its effect to them. For p unrelated functions, k more degrees of
    freedom raise a variance by a share of up to (√p + √k)² / (n − k) (Wachter, 1980).
    """
    model, ridge = fit.working.model, fit.ridge
    others = np.ones(model.design.width, bool)
    others[model.columns(fit.apart)] = False
    others[model.design.constant] = False
    if rough >= smooth or not others.any():
        return False
    ones = np.ones(ridge.to_basis.shape[1])
    variances = np.append(ones, 1 / (ridge.nu + smooth))
    gains = np.append(0 * ones, (smooth - rough) / (ridge.nu + rough))
    _, spreads, axes = linalg.svd(ridge.to_coordinates(on_data=True)[others] * np.sqrt(variances))
    axes = axes[spreads > _ROUNDING * spreads[0]]
    if not len(axes):
        return False
    greatest = linalg.eigh((axes * gains) @ axes.T, False)[0][-1]
    freed = np.sum(ridge.nu / (ridge.nu + rough) - ridge.nu / (ridge.nu + smooth))
    by_chance = (len(axes) ** 0.5 + freed**0.5) ** 2 / max(fit.rest.fit.dof - freed, 1.0)
    return bool(greatest > by_chance + _ADJUSTED)


def absorbed_noise(fit: Fit, lam: float, variances: Array) -> Array:
    """The covariance of the dependent noise that the curve apart follows at this λ.

    Its coordinates have these `variances` beyond independent noise's. No residual shows that
    noise, and it moves no other term.
    """
    ridge = fit.ridge
    live = slice(len(variances))
    functions = ridge.spectrum.to_u @ ridge.rotation[:, live]
    in_others = ridge.to_basis.T @ (fit.rest.fit.gram @ functions)
    loadings = np.vstack([in_others, np.eye(len(ridge.nu))[:, live]])
    nu = ridge.nu[live]
    return np.asarray((loadings * (variances * nu / (nu + lam) ** 2)) @ loadings.T)


@dataclass(frozen=True)
class FittedResponse:
    """What a `fit` leaves of one response at `lam`: the `groups`' scores, and some `rows`.

    `noise` is the variance of a row, in the rows' unit.
    """

    fit: Fit
    groups: GroupScores
    rows: SampleRows
    lam: float
    noise: float

    def covariance(self, meat: Meat, prior: float) -> tuple[Array, GroupInfluence | None]:
        """Wahba's (1983), where `prior` is the variance σ² in the prior of the bias."""
        ridge, gram = self.fit.ridge, self.fit.rest.fit.gram
        precision = np.append(np.ones(ridge.to_basis.shape[1]), ridge.nu + self.lam)
        # Functions that the other terms absorb have only their prior.
        root = np.pad(ridge.hat_root(self.lam), ((0, 0), (0, len(ridge.nu) - ridge.spectrum.rank)))
        groups, directions = self.groups.with_directions(residual_root(root, gram), CR2)
        sampling = covariance_of(groups, root, *meat.terms(groups, root))

        # Where the fit is exact, a group's variance is borrowed from the others.
        variances = np.maximum(meat.group_variances(groups.rows.count), self.noise)
        along = directions.vectors @ groups.rows.times(root)
        exact = along[directions.exact]
        sampling += exact.T @ (exact * variances[directions.group[directions.exact], None])

        known = self.fit.working.variance
        of_family = self.noise if known is None else known / self.rows.unit**2
        sampling = with_unseen_events(sampling, self.rows, root, gram, of_family)
        bias = prior * (np.eye(len(precision)) - root.T @ gram @ root)
        scale = np.sqrt(precision)
        influence = None
        if meat.max_lag is None:
            influence = _influence(directions, along / scale, precision)
        return (sampling + bias) / np.outer(scale, scale), influence


def _influence(found: LeverageDirections, along: Array, precision: Array) -> GroupInfluence | None:
    if not len(found.leverage):
        return None
    # No more are kept than take twice the covariance's memory.
    kept = np.argsort(-found.leverage.round(9), kind="stable")[: 2 * len(precision)]
    return GroupInfluence(
        directions=along[kept],
        unfitted=np.where(found.exact, 0.0, 1 - found.leverage)[kept],
        group=np.unique(found.group[kept], return_inverse=True)[1],
        precision=precision,
    )
