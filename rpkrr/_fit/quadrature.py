"""The posterior of the random effects under a family, over which a sweep averages each row.

One factor with one effect to a level has its exact posterior, by adaptive Gauss-Hermite quadrature
(Liu and Pierce, 1994). The fit then maximises the marginal likelihood itself. Any other structure
has Laplace's approximation. See "Under a family" in docs/derivations/mixed.md.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
import scipy.special

from rpkrr._runtime.types import Array
from rpkrr._solve.mixed import RandomLevels
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.levels import LevelDeviances
from rpkrr._sweep.points import Residuals, WorkingResiduals
from rpkrr._sweep.posterior import LevelPosterior, NormalPosterior, normal_nodes
from rpkrr._sweep.sums import LevelMeans
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Total

#: The effects of several factors keep their correlations if that costs a sweep so many products.
_MOST_PRODUCTS = 2**23


def beyond_mode(at: Residuals, levels: LevelMeans | None) -> Array | float:
    """δ, by which a working model's effects exceed the mode under Laplace's approximation."""
    posterior = getattr(at, "posterior", None)
    if not isinstance(posterior, NormalPosterior) or posterior.bent is None:
        return 0.0
    return levels.equations.solved(posterior.bent) if isinstance(levels, RandomLevels) else 0.0


def normal_posterior(
    levels: RandomLevels, dispersion: float, rows: int, beyond: Array | float
) -> NormalPosterior:
    """That of the random effects in a working model. Fixed levels are taken at their estimates."""
    factors = levels.sums.gram.factors
    root = levels.equations.posterior_root(
        _MOST_PRODUCTS * factors.total / max(rows, factors.total)
    )
    deviations = np.zeros(factors.total)
    for f in factors.random:
        deviations[factors.slices[f]] = math.sqrt(dispersion)
    root = scipy.sparse.diags_array(deviations) @ root
    variances: Array = (root**2).sum(axis=1)[:, None]
    # Every multiplier lies within ±1.
    largest = sum(factors.by_level(variances, f).sum(axis=1).max() for f in factors.random)
    return NormalPosterior(factors, dispersion, root, float(largest), 0 * variances + beyond)


def _bent(reading: Reading) -> Array:
    at, block = reading.point, reading.block
    eta, y = at.predictor(block, reading.rows)[:, 0], block.responses(at.responses)[:, 0]
    _, gain, z = at.posterior.at_mode(at.family, eta, y, block)
    return np.asarray(z.T @ gain[:, None])


async def with_posterior(survey: Survey, at: WorkingResiduals) -> WorkingResiduals:
    """The same point, with the sums that its posterior needs before a step can be found."""
    normal = at.posterior
    if not isinstance(normal, NormalPosterior):
        return at
    if normal.factors.sizes == [1]:
        return await _made_exact(survey, at, normal)
    return replace(at, posterior=replace(normal, bent=await sums_of(survey, Total(at, _bent))))


async def _made_exact(
    survey: Survey, at: WorkingResiduals, normal: NormalPosterior
) -> WorkingResiduals:
    """Weigh nodes of the normal posterior by the exact one, and move the effects to its means."""
    levels = at.offset.levels
    assert levels is not None and levels.covariances is not None
    nodes, weights = normal_nodes(normal.largest)
    spreads = np.abs(normal.root.diagonal())[:, None]
    prior = abs(levels.covariances.roots[0].item()) * math.sqrt(normal.dispersion)
    deviations = spreads * nodes
    # Each node's share of the prior is its weight times the prior's density over the normal one's.
    log_priors = np.log(weights) + nodes**2 / 2 + np.log(spreads / prior)
    log_priors -= ((levels.effects + deviations) / prior) ** 2 / 2
    losses = await sums_of(survey, LevelDeviances(at, deviations))
    log_chances = scipy.special.log_softmax(log_priors - losses / normal.dispersion, axis=1)
    chances = np.exp(log_chances)
    means = np.einsum("ij,ij->i", chances, deviations)[:, None]
    divergence = float(np.einsum("ij,ij->", chances, log_chances - log_priors))
    exact = LevelPosterior(
        normal.factors, normal.dispersion, deviations - means, chances, divergence
    )
    return replace(at.with_levels(means), posterior=exact)
