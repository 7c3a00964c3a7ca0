"""How a family's coefficients move with the covariances of its random effects.

In a Gaussian model the two are independent. Under a link they are not: a logit's coefficients grow
with the variance. So their covariance gains J Cov(θ) Jᵀ for J = dβ/dθ (Kass and Steffey, 1989).
Both J and the likelihood's curvature in θ are differences between fits at held covariances.
"""

from dataclasses import replace

import numpy as np

from rpkrr._fit import irls
from rpkrr._fit.variances import Objective
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._solve.penalties import Smoothing
from rpkrr._sweep.asking import side_by_side

#: The differences are over this much of θ, and each fit converges to well within them.
_STEP, _TOLERANCE = 0.05, 2e-4
#: A direction of θ with less curvature than this has no maximum to speak of, and adds nothing.
_FLAT = 0.5


def _state(working: WorkingModel) -> tuple[Array, Array]:
    """The coefficients of X, and the objective's derivatives along the entries of the roots."""
    objective = Objective.of(working)
    coef = working.residuals.coef + working.fit.coef
    return coef[:, 0], objective.gradient / objective.parameters.slopes


async def coefficient_changes(working: WorkingModel) -> Array:
    """Their change for one standard error along each of some independent directions of θ."""
    levels, none = working.random, np.empty((working.model.design.width, 0))
    if levels is None or working.outcome.family.linear or not working.converged:
        return none
    parameters = Objective.of(working).parameters
    free = np.flatnonzero(~parameters.has_vanished(parameters.theta))
    if not len(free):
        return none

    async def refitted(step: Array) -> tuple[Array, Array]:
        covariances = parameters.covariances(parameters.theta + step)
        outcome = replace(working.outcome, covariances=covariances)
        start = replace(working, outcome=outcome, sums=levels.sums.at(covariances))
        smoothing = Smoothing(held=working.penalties)
        return _state(await irls.iterated(start.with_fresh_pilot(), smoothing, _TOLERANCE))

    steps = _STEP * np.eye(len(parameters.theta))[free]
    (coef, gradient), *moved = await side_by_side(working.survey, refitted, [0 * steps[0], *steps])
    jacobian = np.column_stack([one - coef for one, _ in moved]) / _STEP
    hessian = np.array([((one - gradient) * parameters.slopes)[free] for _, one in moved]) / _STEP
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    curved = curvatures > _FLAT
    return np.asarray(jacobian @ axes[:, curved] * np.sqrt(2 / curvatures[curved]))
