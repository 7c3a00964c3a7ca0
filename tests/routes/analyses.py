"""Random analyses, and what it means for two routes to give one of them the same answer."""

import re
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.special
from numpy.testing import assert_allclose

import rpkrr

FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "gamma"]
ERRORS = ["iid", "robust", "cluster", "hac"]
SHAPES = {
    "none": lambda u: 0 * u,
    "line": lambda u: u - 0.5,
    "curve": lambda u: np.sin(6 * u),
    "twenty cycles": lambda u: np.sin(40 * np.pi * u),
}
CLUSTERS = 40


def respond(rng, family, eta):
    if family == "gaussian":
        return eta + rng.normal(size=eta.shape)
    if family == "binomial":
        return 1.0 * (rng.random(eta.shape) < scipy.special.expit(eta))
    if family == "poisson":
        return 1.0 * rng.poisson(np.exp(eta))
    means = rng.gamma(2, np.exp(eta) / 2)
    return {"gamma": means, "negative_binomial": 1.0 * rng.poisson(means)}[family]


@dataclass(frozen=True)
class Analysis:
    family: str
    errors: str
    weighted: bool
    skewed: bool
    shape: str
    seed: int

    @property
    def tolerance(self):
        """A family's iteration stops near its limit, at a point that depends on the start.

        On a skewed column, rounding decides whether a kernel's least direction is kept. The search
        then draws other random numbers, and its price has an error of 2%.
        """
        return 0.05 if self.skewed else 1e-5 if self.family == "gaussian" else 5e-3

    def table(self, n, levels=5, responses=1):
        """x, a covariate z, a factor, a column that is constant within its levels, and y0, y1..."""
        rng = np.random.default_rng(self.seed)
        u, z, unit = rng.random(n), rng.normal(size=n), rng.permutation(n) % levels
        signal = SHAPES[self.shape](u) * (1.0 if self.shape == "twenty cycles" else 8 / n**0.5)
        eta = signal + 0.3 * z + 0.2 * rng.normal(size=levels)[unit]
        y = respond(rng, self.family, eta[:, None].repeat(responses, axis=1))
        columns = {
            "x": np.exp(2 * scipy.special.ndtri(u)) if self.skewed else u,
            "z": z,
            "unit": pd.Categorical(unit),
            "of_unit": rng.normal(size=levels)[unit],
            "cluster": rng.permutation(n) % CLUSTERS,
            "weight": rng.uniform(0.5, 2, n),
        }
        return pd.DataFrame(columns | {f"y{j}": y[:, j] for j in range(responses)})

    def options(self, table):
        return {
            "family": self.family,
            "errors": self.errors,
            "groups": table["cluster"] if self.errors == "cluster" else None,
            "weights": table["weight"] if self.weighted else None,
        }


class Draws:
    """Random choices that depend on the key alone, and so not on the order of the tests."""

    def __init__(self, *key):
        self.rng = np.random.default_rng(zlib.crc32(repr(key).encode()))

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def flag(self):
        return self.one_of(False, True)

    def null(self):
        return self.one_of("constant", "linear")

    def analysis(self, family, errors, shapes=tuple(SHAPES)):
        seed = int(self.rng.integers(2**16))
        return Analysis(family, errors, self.flag(), self.flag(), self.one_of(*shapes), seed)


def observed(call):
    """The call's result, and its warnings without the names and numbers that they quote."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rpkrr.RPKRRWarning)
        result = call()
    texts = (str(one.message).split(" (testing")[0] for one in caught)
    return result, {
        re.sub(r"y\[?\d*\]?(, y\[?\d*\]?)*(, \.\.\.)?|[\d.,]+|column ('\w*')?|\s", "", t)
        for t in texts
    }


def assert_same_pvalues(first, second, tolerance=1e-5):
    """Of log p-values, relative to their size once that is above 1."""
    assert_allclose(np.array(first, float), np.array(second, float), tolerance, tolerance)


def assert_same_estimates(first, second, tolerance=1e-5):
    """Of (estimates, standard errors). The estimates are compared in standard errors."""
    (values, errors), (other_values, other_errors) = first, second
    assert_allclose(errors, other_errors, rtol=tolerance)
    assert_allclose(values / other_errors, other_values / other_errors, rtol=0, atol=tolerance)


def centre_and_reach(interval):
    lower, upper = interval
    return (lower + upper) / 2, (upper - lower) / 2
