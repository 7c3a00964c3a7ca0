"""The benchmarks' data. Every call of a function here draws anew, so no cache can answer."""

import itertools

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special

from rpkrr.datasets import make_beta_mixture, make_polynomial

_seeds = itertools.count(1)


def generator():
    return np.random.default_rng(next(_seeds))


def curve(n, d=1):
    """x and y, with a signal near the edge of detection, where the search costs most."""
    if d == 1:
        return make_beta_mixture(n, 0.8 / n**0.5, rng=next(_seeds))
    return make_polynomial(n, 1.3 / n**0.5, rng=next(_seeds))


def events(n):
    """x and a 0/1 response."""
    rng = generator()
    x = rng.random(n)
    return x, (rng.random(n) < scipy.special.expit(np.sin(6 * x) - 1)).astype(float)


def with_factor(n, levels):
    """A table of x, y and a factor g that shifts y."""
    (x, y), rng = curve(n), generator()
    codes = rng.integers(levels, size=n)
    factor = pd.Categorical.from_codes(codes, range(levels))
    return pd.DataFrame({"x": x, "y": y + rng.normal(size=levels)[codes], "g": factor})


def table(n, columns, family="gaussian"):
    """Columns x0, x1 and so on, and a y that is a sum of curves in the first four."""
    rng = generator()
    data = {f"x{j}": rng.random(n) for j in range(columns)}
    eta = sum(np.sin((2 + 2 * j) * data[f"x{j}"]) for j in range(4)) / 2 - 1
    if family == "binomial":
        data["y"] = (rng.random(n) < scipy.special.expit(eta)).astype(float)
    else:
        data["y"] = eta + rng.normal(size=n)
    return pd.DataFrame(data, copy=False)


def spots(n, genes):
    """Two coordinates, sparse counts of which one in twenty is not zero, and the log totals."""
    rng, stored = generator(), genes // 20
    columns = rng.integers(20, size=(n, stored), dtype=np.int32)
    columns += np.arange(0, genes, 20, dtype=np.int32)
    counts = 1 + (rng.random((n, stored), np.float32) < 0.05 * rng.random((n, 1))).astype(
        np.float32
    )
    starts = np.arange(n + 1, dtype=np.int32) * stored
    y = scipy.sparse.csr_array((counts.ravel(), columns.ravel(), starts), (n, genes))
    return rng.random((n, 2)), y, np.log(counts.sum(axis=1, dtype=float))
