"""Scaled Bernoulli polynomials b_k = B_k / k!, for which b_k' = b_(k-1)."""

import functools
import math
from fractions import Fraction

import numpy as np

from rpkrr._runtime.types import Array


@functools.cache
def centred(k: int) -> tuple[Fraction, ...]:
    """The coefficients of b_k in ascending powers of u - 1/2."""
    if k == 0:
        return (Fraction(1),)
    rest = [c / (p + 1) for p, c in enumerate(centred(k - 1))]
    mean = sum(c / (2**p * (p + 1)) for p, c in enumerate(rest, 1) if p % 2 == 0)
    return (-Fraction(mean), *rest)


def value(k: int, u: Array) -> Array:
    offset = u - 0.5
    total = np.zeros_like(offset)
    for coefficient in reversed(centred(k)):
        total *= offset
        total += float(coefficient)
    return total


@functools.cache
def _derivatives(count: int) -> Array:
    """Entry (p, k) is the p-th derivative of b_k at 1/2."""
    return np.array(
        [[centred(k - p)[0] if p <= k else 0 for k in range(count)] for p in range(count)], float
    )


def table(count: int, u: Array) -> Array:
    """b_0 to b_(count-1), along a new last axis."""
    powers = taylor(count, u - 0.5)
    return np.tensordot(powers, _derivatives(count), (0, 0))


def taylor(count: int, t: Array) -> Array:
    """t^p / p! for p below count, along a new first axis."""
    powers = np.ones((count, *t.shape))
    for p in range(1, count):
        np.multiply(powers[p - 1], t / p, out=powers[p])
    return powers


def factorials(count: int) -> Array:
    return np.array([math.factorial(p) for p in range(count)], float)
