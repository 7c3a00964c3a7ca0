"""The errors of a fit whose curves are constrained, which its intervals follow.

Each draw from the free fit's posterior is moved to the nearest curves that have their shapes, as
the fit itself was (Lin and Dunson, 2014). An interval is between the quantiles of those draws. So
the bounds of an increasing curve increase, and none of its slopes is below 0.
"""

from dataclasses import dataclass, field

import numpy as np

from rpkrr._ext import linalg
from rpkrr._fit.constraints import ConstrainedFit, constraints_of
from rpkrr._inference.shapes.readings import symmetric_root
from rpkrr._inference.uncertainty import Uncertainty
from rpkrr._runtime.types import Array
from rpkrr._solve.cones import multipliers

#: So many pairs of opposite draws give a 95% interval's width to about 3%.
_PAIRS = 500
_SEED = 0xC04E
#: A function that adds less than this share to the others is rounding.
_ROUNDING = 1e-11
#: Rows whose draws are sorted at once, so that they stay in the cache.
_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class ProjectedErrors:
    """The shapes hold if `normals` @ ζ ≥ 0, and the free fit has ζ = `point`.

    An error ε of the fit's coordinates moves ζ by `into` @ ε, and a step in ζ moves them by `back`.
    The constrained curves have the `marked` columns of X.
    """

    normals: Array
    point: Array
    into: Array
    back: Array
    marked: Array
    _draws: dict[float, Array] = field(default_factory=dict, init=False, repr=False)

    def _step(self, point: Array) -> Array:
        return np.asarray(self.normals.T @ multipliers(self.normals, point))

    def draws(self, uncertainty: Uncertainty, widening: float) -> Array:
        """Of the coordinates less the fit's, in a column each. Pointwise ones are remembered."""
        if (found := self._draws.get(widening)) is not None:
            return found
        rng, covariance = np.random.default_rng(_SEED), uncertainty.covariance[0]
        root = np.diag(np.sqrt(covariance)) if covariance.ndim == 1 else symmetric_root(covariance)
        dof = float(uncertainty.dof[0])
        errors = root @ rng.standard_normal((_PAIRS, len(root))).T
        errors *= widening * np.sqrt(dof / rng.chisquare(dof, _PAIRS))
        errors = np.hstack([errors, -errors])
        points = self.point + (self.into @ errors).T
        steps = np.array([self._step(point) for point in points]) - self._step(self.point)
        found = errors + self.back @ steps.T
        if widening == 1.0:
            self._draws[widening] = found
        return found

    def reaches(
        self, uncertainty: Uncertainty, contrasts: Array, level: float, widening: float
    ) -> Array:
        """How far each contrast's interval goes below its estimate, and above, in two rows."""
        draws, found = self.draws(uncertainty, widening), np.empty((2, len(contrasts)))
        for start in range(0, len(contrasts), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            found[:, some] = np.quantile(
                contrasts[some] @ draws, [(1 - level) / 2, (1 + level) / 2], axis=1
            )
        return np.maximum(found * [[-1.0], [1.0]], 0.0)


def projected_errors(fit: ConstrainedFit, functions: Array) -> tuple[ProjectedErrors, Array]:
    """For coordinates X @ `functions`, and for the further functions that are returned too.

    Those are 0 at every row, as between the values of a discrete column. They have no errors of
    their own, but the constraints may need them.
    """
    cone, gram = fit.cone, fit.working.sums.gram
    lengths = np.sqrt(np.maximum(np.sum(functions * (gram @ functions), axis=0), 0.0))
    seen = lengths > _ROUNDING * np.abs(functions).max(axis=0) * np.sqrt(fit.working.problem.weight)
    scaled = functions[:, seen] / lengths[seen]
    back = np.zeros((functions.shape[1], len(cone.point)))
    products = scaled.T @ gram
    back[seen] = np.linalg.lstsq(products @ scaled, products @ cone.functions, _ROUNDING)[0]
    back[seen] /= lengths[seen, None]

    vectors, sizes, rotation = linalg.svd(cone.functions - functions @ back)
    kept = sizes > _ROUNDING * np.abs(cone.functions).max()
    constraints = constraints_of(fit.model)
    into = np.linalg.lstsq(cone.normals, constraints @ functions, _ROUNDING**1.2)[0]
    found = ProjectedErrors(
        normals=cone.normals,
        point=cone.point,
        into=np.pad(into, ((0, 0), (0, kept.sum()))),
        back=np.vstack([back, sizes[kept, None] * rotation[kept]]),
        marked=np.flatnonzero(constraints.any(axis=0)),
    )
    return found, vectors[:, kept]
