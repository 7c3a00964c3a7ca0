"""Coverage of 95% pointwise intervals, averaged over the rows of x."""

import numpy as np

import rpkrr
from rpkrr import datasets

from . import designs
from .common import batches, generator

N = 2000


def _serial(rng, k):
    x = designs.autoregressive(rng, N, 1, 0.9)[:, 0]
    return x, designs.autoregressive(rng, N, k, 0.5), {}


def _three(rng, k):
    return rng.standard_normal((N, 3)), rng.standard_normal((N, k)), {}


CASES = {
    "the paper's first, c = 0.3": (
        lambda rng, k: designs.independent(rng, N, k, "uniform", "Gaussian"),
        lambda x: 0.3 * datasets.beta_mixture(x),
        "iid",
    ),
    "the paper's second, c = 0.3": (_three, lambda x: 0.3 * datasets.polynomial(x), "iid"),
    "sin 2x; sd 1 + abs(x)": (lambda rng, k: designs.unequal(rng, N, k), None, "robust"),
    "sin 2x; 50 clusters": (lambda rng, k: designs.clustered(rng, N, k), None, "cluster"),
    "sin 2x; AR(1) in x (0.9) and noise (0.5)": (_serial, None, "hac"),
}


def _covered(task):
    name, batch, k = task
    draw, mean, errors = CASES[name]
    x, noise, extra = draw(generator("coverage", name, batch), k)
    truth = (np.sin(2 * x) if mean is None else mean(x))[:, None]
    shares = []
    for options in {"errors": errors, **extra}, {}:
        lower, upper = rpkrr.kernel_ridge(x, truth + noise, **options).interval(x[::10])
        shares.append(((lower <= truth[::10]) & (truth[::10] <= upper)).mean(axis=0))
    return np.array(shares)


def _whole_curve(task):
    n, c, batch, k = task
    x, noise, _ = designs.independent(generator("bands", n, c, batch), n, k, "uniform", "Gaussian")
    grid = np.linspace(x.min(), x.max(), 300)
    fit = rpkrr.kernel_ridge(x, c * datasets.beta_mixture(x)[:, None] + noise)
    lower, upper = fit.interval(grid, kind="simultaneous")
    truth = c * datasets.beta_mixture(grid)[:, None]
    return ((lower <= truth) & (truth <= upper)).all(axis=0)


def bands(settings):
    """How often a simultaneous 95% band holds all of the paper's first curve."""
    for n, c in (500, 1.0), (N, 0.1), (N, 0.3), (N, 1.0):
        tasks = [(n, c, *one) for one in enumerate(batches(settings.replications(500), 100))]
        yield [f"{n:,}", str(c), np.hstack(list(settings.map(_whole_curve, tasks))).mean()]


def run(settings):
    def rows():
        for name, (_, _, errors) in CASES.items():
            tasks = [(name, i, k) for i, k in enumerate(batches(settings.replications(1000), 100))]
            yield [name, errors, *np.hstack(list(settings.map(_covered, tasks))).mean(axis=1)]

    settings.report("coverage", ["Mean and noise", "`errors`", "Coverage", "With `iid`"], rows())
    settings.report("bands", ["n", "c", "Whole curve covered"], bands(settings))
