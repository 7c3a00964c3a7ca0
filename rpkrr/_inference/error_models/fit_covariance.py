"""The covariance of one response's fit, with a sandwich for its sampling part."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._ext import linalg
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models.events import with_unseen_events
from rpkrr._inference.error_models.group_scores import (
    CR2,
    GroupScores,
    LeverageDirections,
    residual_root,
)
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._inference.uncertainty import GroupInfluence
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A curve overlaps another term if its roughness adds this share to that one's variance, beyond
#: what it would add to an unrelated column's.
_OVERLAP = 0.25
#: The chance that it is left rough for a term that is idle. That costs only the width of its band.
_LEVEL = 0.1
#: A combination of the other terms' coefficients with less than this share of the spread is none.
_ROUNDING = 1e-8


def _overlaps(fit: RidgeFit, rough: float, smooth: float) -> Array:
    """The combinations of the other terms that the curve apart overlaps only at the `rough` λ.

    Each is a row, which multiplies the coefficients of the curve's own functions. For p unrelated
    functions, k more degrees of freedom raise a variance by a share of up to (√p + √k)² / (n − k)
    (Wachter, 1980).
    """
    model, ridge = fit.working.model, fit.ridge
    others = np.ones(model.design.width, bool)
    others[model.columns(fit.apart)] = False
    others[model.design.constant] = False
    functions = ridge.to_coordinates(on_data=True)[others]
    if rough >= smooth or not functions.any():
        return np.empty((0, len(ridge.nu)))
    count = ridge.to_basis.shape[1]
    errors = np.append(np.ones(count), (ridge.nu + smooth) ** -0.5)
    _, spreads, axes = linalg.svd(functions * errors)
    axes = axes[spreads > _ROUNDING * spreads[0], count:]
    gains, vectors = linalg.eigh((axes * ((smooth - rough) / (ridge.nu + rough))) @ axes.T)
    freed = np.sum(ridge.nu / (ridge.nu + rough) - ridge.nu / (ridge.nu + smooth))
    by_chance = (len(axes) ** 0.5 + freed**0.5) ** 2 / max(fit.rest.fit.dof - freed, 1.0)
    return np.asarray(vectors[:, gains > by_chance + _OVERLAP].T @ axes / errors[count:])


def adjusts(fit: RidgeFit, ridge: RidgeOfResponse, smooth: float, variances: Array) -> bool:
    """Whether to smooth the curve apart would pass its effect to the terms that it overlaps.

    This is Hausman's (1978) test. The ridge's coordinates have these `variances` if they are noise.
    """
    nu = ridge.nu
    changes = np.sqrt(nu) * (1 / (nu + ridge.lam) - 1 / (nu + smooth))
    loadings = _overlaps(fit, ridge.lam, smooth)[:, : len(nu)] * changes
    if not len(loadings):
        return False
    shifts = loadings @ ridge.coordinates
    statistic = shifts @ np.linalg.lstsq((loadings * variances) @ loadings.T, shifts)[0]
    return bool(statistic > scipy.special.chdtri(len(loadings), _LEVEL))


def absorbed_noise(fit: RidgeFit, lam: float, variances: Array) -> Array:
    """The covariance of the dependent noise that the curve apart follows at this λ.

    Its coordinates have these `variances` beyond independent noise's. No residual shows that
    noise, and it moves neither the curve's line nor any other term.
    """
    ridge = fit.ridge
    live = slice(len(variances))
    functions = ridge.spectrum.to_u @ ridge.rotation[:, live]
    model, fixed = fit.working.model, fit.apart.functions.fixed
    lines = np.zeros((model.design.width, 1 + fixed.shape[1]))
    lines[model.design.constant, 0] = 1.0
    lines[model.columns(fit.apart), 1:] = fixed
    to_others = ridge.to_basis.T @ fit.rest.fit.gram
    in_others, of_lines = to_others @ functions, to_others @ lines
    in_others -= of_lines @ np.linalg.lstsq(of_lines, in_others, _ROUNDING)[0]
    loadings = np.vstack([in_others, np.eye(len(ridge.nu))[:, live]])
    nu = ridge.nu[live]
    return np.asarray((loadings * (variances * nu / (nu + lam) ** 2)) @ loadings.T)


@dataclass(frozen=True)
class FittedResponse:
    """What a `fit` leaves of one response at `lam`: the `groups`' scores, and some `rows`.

    `noise` is the variance of a row, in the rows' unit.
    """

    fit: RidgeFit
    groups: GroupScores
    rows: SampleRows
    lam: float
    noise: float

    @cached_property
    def _root(self) -> Array:
        """That of the hat matrix. Functions that the other terms absorb have only their prior."""
        ridge = self.fit.ridge
        return np.pad(ridge.hat_root(self.lam), ((0, 0), (0, len(ridge.nu) - ridge.spectrum.rank)))

    @cached_property
    def _corrected(self) -> tuple[GroupScores, LeverageDirections]:
        return self.groups.with_directions(residual_root(self._root, self.fit.rest.fit.gram), CR2)

    def _borrowed(self, meat: Meat, along: Array) -> Array:
        """Where the fit is exact, a group's variance is borrowed from the others."""
        groups, directions = self._corrected
        variances = np.maximum(meat.group_variances(groups.rows.count), self.noise)
        exact = along[directions.exact]
        return np.asarray(exact.T @ (exact * variances[directions.group[directions.exact], None]))

    def of_scores(self, meat: Meat) -> tuple[Array, Array]:
        """The covariance of XᵀWr; and its diagonal's dof, 2 (Σ t²)² / Σ t⁴ for terms t."""
        groups, directions = self._corrected
        identity = np.eye(len(self._root))
        terms = None
        if groups.rows.centres is None:
            second, fourth = groups.rows.sample.power_sums(groups.factors * groups.rows.scale)
        else:
            terms, counts = meat.terms(groups, identity)
            squares = terms * terms
            second, fourth = np.abs(counts) @ squares, np.abs(counts) @ (squares * squares)
        dofs = 2 * second**2 / np.maximum(fourth, np.finfo(float).tiny) / meat.overlap
        covariance = meat.of(groups, identity, terms)
        if directions.exact.any():
            along = groups.rows.along(directions.vectors, identity)
            covariance = covariance + self._borrowed(meat, along)
        return covariance, dofs

    def covariance(self, meat: Meat, prior: float) -> tuple[Array, GroupInfluence | None]:
        """Wahba's (1983), where `prior` is the variance σ² in the prior of the bias."""
        ridge, gram, root = self.fit.ridge, self.fit.rest.fit.gram, self._root
        precision = np.append(np.ones(ridge.to_basis.shape[1]), ridge.nu + self.lam)
        groups, directions = self._corrected
        along = groups.rows.along(directions.vectors, root)
        sampling = meat.of(groups, root) + self._borrowed(meat, along)

        is_binary = self.fit.working.stated_variance is not None
        of_family = self.rows.event_weight / self.rows.unit**2 if is_binary else self.noise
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
