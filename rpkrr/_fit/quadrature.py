"""The posterior of the random effects under a family, over which a sweep averages each row.

One factor with one effect to a level has its exact posterior, by adaptive Gauss-Hermite quadrature
(Liu and Pierce, 1994). The fit then maximises the marginal likelihood itself. Any other structure
has the normal approximation.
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
from rpkrr._sweep.points import WorkingResiduals
from rpkrr._sweep.posterior import LevelPosterior, NormalPosterior, normal_nodes
from rpkrr._sweep.survey import Survey

#: The effects of several factors keep their correlations if that costs a sweep so many products.
_MOST_PRODUCTS = 2**23


def normal_posterior(levels: RandomLevels, dispersion: float, rows: int) -> NormalPosterior:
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
    return NormalPosterior(factors, dispersion, root, float(largest))


async def made_exact(survey: Survey, at: WorkingResiduals) -> WorkingResiduals:
    """Weigh nodes of the normal posterior by the exact one, and move the effects to its means."""
    normal, levels = at.posterior, at.offset.levels
    if not isinstance(normal, NormalPosterior) or normal.factors.sizes != [1]:
        return at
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
