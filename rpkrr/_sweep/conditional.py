"""A binomial model's likelihood given the totals of its fixed levels.

With T rows to a level, the plain likelihood makes coefficients too large by about 1/(T − 1) of
themselves (Neyman and Scott, 1948; Andersen, 1973). See "Few rows to a fixed level" in
docs/derivations/mixed.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from rpkrr._bases.factors import Factors
from rpkrr._families.families import Family, Working
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.posterior import ROWS, Marginalised

#: A level's characteristic function is taken at so many angles, and at their negatives.
ANGLES = 8
#: The rule is exact but for totals a whole period from the level's own. That is at least twice the
#: number of angles, and so many of the total's standard deviations.
_DEVIATIONS = 7.0
#: A conditional probability is known to no better than this.
_ROUNDING = 1e-13


def angles(variances: Array) -> Array:
    """Those of the midpoint rule, in a row for each level. Their totals have these variances."""
    periods = np.maximum(2 * ANGLES, _DEVIATIONS * np.sqrt(variances))
    return np.asarray(2 * np.pi * (np.arange(ANGLES) + 0.5) / periods[:, None])


@dataclass(frozen=True, eq=False)
class Angles:
    """The first factor's levels each have a row of angles t, with their `cosines` and `sines`."""

    factors: Factors
    t: Array
    cosines: Array
    sines: Array

    def characteristic(self, p: Array, level: Array) -> tuple[Array, Array]:
        """The real and imaginary parts of each row's 1 − p + p exp(it)."""
        real = 1 - p + p * self.cosines.take(level, axis=0)
        return real, p * self.sines.take(level, axis=0)

    def logarithms(self, responses: Array, are_trials: bool, eta: Array, block: Block) -> Array:
        """Both parts of the log of E exp(it(Y − y)), and then y − p and p(1 − p).

        A row has as many trials as its weight if those `are_trials`, and else one.
        """
        level, y = self.factors.levels(block)[0], block.responses(responses)
        p = scipy.special.expit(eta)[:, None]
        found = np.empty((len(block), 2 * ANGLES + 2))
        for start in range(0, len(block), ROWS):
            own = slice(start, start + ROWS)
            real, imaginary = self.characteristic(p[own], level[own])
            found[own, :ANGLES] = np.log(real**2 + imaginary**2) / 2
            turned = y[own] * self.t.take(level[own], axis=0)
            found[own, ANGLES:-2] = np.arctan2(imaginary, real) - turned
        found[:, -2:] = np.hstack([y - p, p * (1 - p)])
        return found * block.values.get("weights", 1.0) if are_trials else found


@dataclass(frozen=True, eq=False)
class ConditionalLogit:
    """The conditional logit (Chamberlain, 1980), given the first factor's totals.

    By Fourier's inversion, P(y = 1 | total) is the real part of Σ c p exp(it) / (1 − p + p
    exp(it)), where the `chances` c are the level's characteristic function over its sum. The
    information is Hájek's (1964), with each level's `inflation`. A level's own effect only takes
    its plain `step`.
    """

    angles: Angles
    chances: Array
    inflation: Array
    step: Array

    def working(self, plain: Working, eta: Array, y: Array, block: Block) -> Working:
        level = self.angles.factors.levels(block)[0]
        p, given = scipy.special.expit(eta), np.empty(len(y))
        for start in range(0, len(y), ROWS):
            own = slice(start, start + ROWS)
            real, imaginary = self.angles.characteristic(p[own, None], level[own])
            chances = self.chances.take(level[own], axis=0)
            inverses = (chances.real * real + chances.imag * imaginary) / (real**2 + imaginary**2)
            given[own] = 1 - (1 - p[own]) * inverses.sum(axis=1)
        given = np.clip(given, _ROUNDING, 1 - _ROUNDING)
        weight = given * (1 - given) * self.inflation[level]
        residual = (y - given) / weight + self.step[level]
        # A row that is all but certain has no digits left, and no say.
        is_certain = p * (1 - p) < np.sqrt(_ROUNDING)
        weight = weight if block.weights is None else weight * block.weights
        return Working(
            np.where(is_certain, plain.weight, weight),
            np.where(is_certain, plain.residual, residual),
            plain.deviance,
        )


class LinkMoments(NamedTuple):
    """Sums over each level's rows, of the weights w and the working weights d of one trial."""

    rows: Array
    w: Array
    w_squared: Array
    wd: Array
    wd_times_bend: Array
    wd_times_d: Array
    wd_times_w: Array
    wd_squared: Array

    @staticmethod
    def of_rows(family: Family, eta: Array, block: Block) -> Array:
        eta, ones = np.clip(eta, *family.link.bounds), np.ones(len(eta))
        w = ones if block.weights is None else block.weights
        d = family.working(eta, np.zeros(len(eta))).weight
        wd = w * d
        return np.column_stack(
            [ones, w, w * w, wd, wd * family.link.bend(eta), wd * d, wd * w, wd * wd]
        )


@dataclass(frozen=True, eq=False)
class Conditional(Marginalised):
    """The score less its bias of the first order (Fernández-Val, 2009), for any link and factors.

    Each of its levels adds v(ξ − ξ̄)/2 to a row's residual, for the link's bend ξ, the level's mean
    `bends` ξ̄ and the `variances` v of its effect. Each adds its `odds` h/(1 − h) to the row's
    information, for its rows' mean leverage h. A factor that is treated `exactly` adds nothing.
    """

    factors: Factors
    variances: Array
    bends: Array
    odds: Array
    exactly: ConditionalLogit | None

    def averaged(self, family: Family, eta: Array, y: Array, block: Block) -> Working:
        plain = family.working(eta, y, block.weights)
        if self.exactly is not None:
            plain = self.exactly.working(plain, eta, y, block)
        table = np.column_stack([self.variances, self.variances * self.bends, self.odds])
        variance, centre, odds = self.factors.summed(table, block).T
        bend = family.link.bend(np.clip(eta, *family.link.bounds))
        residual = plain.residual + (variance * bend - centre) / 2
        return Working(plain.weight * (1 + odds), residual / (1 + odds), plain.deviance)
