"""What is known of the random effects at a point, and a family's working model averaged over that.

The marginal likelihood's score is the posterior mean of the rows' own. So a step for it is the
usual one, with each row's weight and score averaged over the posterior of its η. The exact
posterior gives that by its nodes, and Laplace's by a Taylor series about its mode.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.special

from rpkrr._bases.factors import Factors
from rpkrr._families.families import Family, Working
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array

#: For the largest posterior variance of η, the nodes that give a variance to about four digits.
_NODES = {0.02: 3, 0.2: 7, 1.5: 13, math.inf: 25}
#: Rows whose nodes are worked on at once, so that they stay in the cache.
ROWS = 2048
#: A second difference over this much of η has seven digits, despite both its curve and rounding.
_STEP = 1e-3


@cache
def _gauss_hermite(count: int) -> tuple[Array, Array]:
    nodes, weights = scipy.special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def normal_nodes(variance: float) -> tuple[Array, Array]:
    """Gauss and Hermite's rule for a standard normal law, fine enough for an η of this variance."""
    return _gauss_hermite(next(count for most, count in _NODES.items() if not variance > most))


@dataclass(frozen=True, eq=False)
class Covariances:
    """For each factor, the root Λ of its effects' covariance ΛΛᵀ over the dispersion φ.

    `reported` is that covariance with any variance that vanished at 0. Along each of some
    independent directions, one standard error changes those covariances by its `changes`, and log φ
    by its entry of `of_dispersion`.
    """

    roots: tuple[Array, ...]
    reported: tuple[Array, ...] = ()
    changes: tuple[tuple[Array, ...], ...] = ()
    of_dispersion: tuple[float, ...] = ()


class Marginalised(ABC):
    """A likelihood that the levels' effects have been taken out of."""

    @abstractmethod
    def averaged(self, family: Family, eta: Array, y: Array, block: Block) -> Working:
        """Its working weights and residuals at some rows."""


@dataclass(frozen=True, eq=False)
class Posterior(Marginalised):
    """That of the `factors`' effects, under this `dispersion`."""

    factors: Factors
    dispersion: float

    @abstractmethod
    def nodes(self, block: Block) -> tuple[Array, Array]:
        """Each row's deviations of η from the point's, and their probabilities."""


@dataclass(frozen=True, eq=False)
class NormalPosterior(Posterior):
    """The effects less their means are a sparse `root` times standard normal variables.

    This is Laplace's approximation, whose point is at the effects' mode. Their means lie `beyond`
    that. `largest` bounds a row's variance. Each row's score gains a part c from the determinant,
    and `bent` is Zᵀc.
    """

    root: Any
    largest: float
    beyond: Array
    bent: Array | None = None

    def _variances(self, z: Any) -> Array:
        return np.asarray(((z @ self.root) ** 2).sum(axis=1))

    def nodes(self, block: Block) -> tuple[Array, Array]:
        z = self.factors.matrix(block, self.factors.total)
        nodes, chances = normal_nodes(self.largest)
        deviations = z @ self.beyond + np.outer(np.sqrt(self._variances(z)), nodes)
        return deviations, np.broadcast_to(chances, deviations.shape)

    def at_mode(
        self, family: Family, eta: Array, y: Array, block: Block
    ) -> tuple[Working, Array, Any]:
        """The plain working model; c = v s″/2, for η's variance v and the score s; and Z."""
        z = self.factors.matrix(block, self.factors.total)
        below, plain, above = (
            family.working(eta + step, y, block.weights) for step in (-_STEP, 0.0, _STEP)
        )
        first, middle, last = (one.weight * one.residual for one in (below, plain, above))
        return plain, self._variances(z) * (first - 2 * middle + last) / _STEP**2 / 2, z

    def averaged(self, family: Family, eta: Array, y: Array, block: Block) -> Working:
        plain, gain, _ = self.at_mode(family, eta, y, block)
        residual = plain.residual + gain / np.maximum(plain.weight, np.finfo(float).tiny)
        return Working(plain.weight, residual, plain.deviance)


@dataclass(frozen=True, eq=False)
class LevelPosterior(Posterior):
    """The exact posterior of one effect in each level: its `deviations` and their `chances`.

    `divergence` is its Kullback-Leibler divergence from the prior, over all the levels.
    """

    deviations: Array
    chances: Array
    divergence: float

    @property
    def total_variance(self) -> float:
        return float(np.sum(self.chances * self.deviations**2))

    def nodes(self, block: Block) -> tuple[Array, Array]:
        (level,) = self.factors.levels(block)
        return self.factors.summed(self.deviations, block), self.chances.take(level, axis=0)

    def averaged(self, family: Family, eta: Array, y: Array, block: Block) -> Working:
        """E w, E wr / E w and the mean deviance."""
        deviations, chances = self.nodes(block)
        weight, score, deviance = np.empty(len(y)), np.empty(len(y)), 0.0
        for start in range(0, len(y), ROWS):
            own = slice(start, start + ROWS)
            at, prior = eta[own, None] + deviations[own], chances[own]
            if block.weights is not None:
                prior = prior * block.weights[own, None]
            found = family.working(at.ravel(), y[own].repeat(at.shape[1]), prior.ravel())
            weights = found.weight.reshape(at.shape)
            weight[own] = np.einsum("ij->i", weights)
            score[own] = np.einsum("ij,ij->i", weights, found.residual.reshape(at.shape))
            deviance += found.deviance
        return Working(weight, score / np.maximum(weight, np.finfo(float).tiny), deviance)
