"""The variance τ² of an absorbed random intercept, by REML. Its penalty is κ = σ²/τ².

Let a level have the total weight D, the total residual e beside the model's other effects, and the
totals b of X, and let q = bᵀA⁻¹b for the model's penalised Gram matrix A. The restricted likelihood
is stationary where the levels' degrees of freedom match their effects e / (D + κ):

    Σ D/(D + κ) − κ Σ q/(D + κ)²  =  κ Σ e²/(D + κ)² / σ².

That is solved with e and q held, and then they are found again. Each round raises the likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpkrr._fit import absorption
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.matrices import compact
from rpkrr._runtime.types import Array
from rpkrr._solve.elimination import with_penalty
from rpkrr._solve.least_squares import PenalisedFit, Penalties
from rpkrr._sweep.sums import LevelMeans

#: κ lies within this factor of a level's mean weight: from fixed effects to none, all but exactly.
RANGE = 1e7
#: Halvings of that range in log κ, which leave five digits.
_BISECTIONS = 22
#: The rounds end when κ changes by less than this share, so that τ is right to half of it.
_SETTLED, _MOST_ROUNDS = 2e-3, 200


def leverages(levels: LevelMeans, root: Array) -> Array:
    """q / (D + κ)², for A⁻¹ = root rootᵀ."""
    products = compact(levels.design) @ root
    return np.einsum("ij,ij->i", products, products)


def degrees_of_freedom(working: WorkingModel, root: Array) -> float:
    """What any random levels add to those of the model, whose A⁻¹ is root rootᵀ."""
    if (levels := working.sums.levels) is None or levels.penalty is None:
        return 0.0
    kept = np.sum(levels.weights / (levels.weights + levels.penalty))
    return float(kept - levels.penalty * leverages(levels, root).sum())


def _next_penalty(working: WorkingModel, fit: PenalisedFit) -> float:
    levels, residuals = working.sums.levels, working.residuals
    assert levels is not None and levels.penalty is not None
    weights, precision = levels.weights, levels.weights + levels.penalty
    effects = absorption.fitted_effects(residuals, levels, residuals.coef + fit.coef)[:, 0]
    e2, q = (effects * precision) ** 2, leverages(levels, fit.to_basis) * precision**2
    without, dof = (
        fit.rss[0] + np.sum(e2 / precision),
        max(fit.n - working.problem.to_fixed.shape[1], 1),
    )
    low, high = weights.mean() / RANGE, weights.mean() * RANGE
    for _ in range(_BISECTIONS):
        penalty = math.sqrt(low) * math.sqrt(high)
        inverse = 1 / (weights + penalty)
        variance = (
            working.variance or max(without - e2 @ inverse, np.finfo(float).eps * without) / dof
        )
        squares = inverse * inverse
        too_small = (weights @ inverse - penalty * (q @ squares)) * variance >= penalty * (
            e2 @ squares
        )
        low, high = (penalty, high) if too_small else (low, penalty)
    return float(high)


def at_penalty(working: WorkingModel, penalty: float) -> WorkingModel:
    sums = with_penalty(working.sums, absorption.effects_of(working.residuals).effects, penalty)
    found = WorkingModel.of(working.outcome, working.model, working.residuals, sums)
    return replace(
        found, penalties=working.penalties, diverged=working.diverged, converged=working.converged
    )


def with_variance(
    working: WorkingModel, smoothed: Callable[[WorkingModel], Penalties]
) -> WorkingModel:
    """Alternate κ with the terms' penalties, as `smoothed` gives them, if any levels are random."""
    working = working.with_penalties(smoothed(working))
    for _ in range(_MOST_ROUNDS):
        if (levels := working.sums.levels) is None or levels.penalty is None:
            break
        penalty, typical = _next_penalty(working, working.fit), levels.weights.mean()
        # Where τ is next to nothing, it is the share of a level's mean that it keeps which counts.
        if (
            abs(math.log(penalty / levels.penalty))
            * min(100 * typical / min(penalty, levels.penalty), 1)
            < _SETTLED
        ):
            break
        working = at_penalty(working, penalty)
        working = working.with_penalties(smoothed(working))
    return working
