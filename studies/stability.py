"""How often a small sample's fit predicts far worse than a constant, by each rule for λ."""

import itertools

import numpy as np

import rpkrr

from .common import batches, generator

RULES = ["reml", "gcv"]
SIZES = [20, 30, 50, 100]
NEW_ROWS = 500


def _draw(rng, n, columns, k):
    x = rng.standard_normal((n, columns))
    return x, np.sin(x[:, :1]) + rng.standard_normal((n, k))


def r_squared(task):
    """R² on new rows, for each rule and each of k responses that share a design."""
    n, columns, resampled, _batch, k = task
    rng = generator("stability", *task)
    x, y = _draw(rng, n, columns, k)
    new_x, new_y = _draw(rng, NEW_ROWS, columns, k)
    rows = rng.integers(n, size=n) if resampled else np.arange(n)
    fits = [rpkrr.kernel_ridge(x[rows], y[rows], lam=rule) for rule in RULES]
    errors = np.array([np.mean((fit.predict(new_x) - new_y) ** 2, axis=0) for fit in fits])
    return 1 - errors / new_y.var(axis=0)


def _lines(settings):
    sizes = batches(settings.replications(4000), 20)
    for resampled, columns, n in itertools.product([False, True], [1, 2, 3], SIZES):
        tasks = [(n, columns, resampled, batch, k) for batch, k in enumerate(sizes)]
        scores = np.hstack(list(settings.map(r_squared, tasks)))
        failures = [f"{share:.4f}" for share in (scores < -1).mean(axis=1)]
        yield ["bootstrap" if resampled else "fresh", columns, n, *failures, *np.median(scores, 1)]


def run(settings):
    measures = [f"{what}, {rule}" for what in ("R² < −1", "Median R²") for rule in RULES]
    settings.report("stability", ["Sample", "Columns", "n", *measures], _lines(settings))
