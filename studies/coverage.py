"""Coverage of 95% pointwise intervals, averaged over the rows of x."""

import itertools

import numpy as np
import scipy.special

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
    for options in {"errors": errors, **extra}, {"errors": "iid"}:
        lower, upper = rpkrr.kernel_ridge(x, truth + noise, **options).interval(x[::10])
        shares.append(((lower <= truth[::10]) & (truth[::10] <= upper)).mean(axis=0))
    return np.array(shares)


#: Each family's draw of y about η, and the amplitude that gives a z-score of 1 in 1,000 rows.
FAMILIES = {
    "gaussian": (lambda rng, eta: rng.normal(eta), 0.045),
    "binomial": (lambda rng, eta: rng.logistic(eta) > 0, 0.09),
    "poisson": (lambda rng, eta: rng.poisson(np.exp(eta)), 0.045),
    "negative_binomial": (lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)), 0.055),
    "gamma": (lambda rng, eta: rng.gamma(2, np.exp(eta) / 2), 0.032),
}
#: x as a function of its rank.
SPREADS = {"uniform": lambda u: u, "lognormal": lambda u: np.exp(scipy.special.ndtri(u))}
ZSCORES = 0, 2, 4, 12


def _bands(task):
    """The share of a curve that pointwise intervals cover, and whether a band covers all of it."""
    family, spread, zscore, _batch, k = task
    rng, (draw, unit) = generator("bands", *task), FAMILIES[family]
    ranks = rng.random(1000)
    x, eta = SPREADS[spread](ranks), zscore * unit * np.sin(3 * np.pi * ranks)[:, None]
    fit = rpkrr.kernel_ridge(x, draw(rng, eta.repeat(k, axis=1)), family=family)
    bounds = (fit.interval(x, kind=kind, scale="link") for kind in ("pointwise", "simultaneous"))
    pointwise, whole = ((lower <= eta) & (eta <= upper) for lower, upper in bounds)
    return np.array([pointwise.mean(axis=0), whole.all(axis=0)])


def bands(settings):
    for family, spread in itertools.product(FAMILIES, SPREADS):
        sizes, found = list(enumerate(batches(settings.replications(400), 50))), []
        for zscore in ZSCORES:
            tasks = [(family, spread, zscore, *one) for one in sizes]
            found.append(np.hstack(list(settings.map(_bands, tasks))).mean(axis=1))
        yield [family, spread, *(" ".join(f"{c:.2f}" for c in row) for row in np.transpose(found))]


def run(settings):
    def rows():
        for name, (_, _, errors) in CASES.items():
            tasks = [(name, i, k) for i, k in enumerate(batches(settings.replications(1000), 100))]
            yield [name, errors, *np.hstack(list(settings.map(_covered, tasks))).mean(axis=1)]

    settings.report("coverage", ["Mean and noise", "`errors`", "Coverage", "With `iid`"], rows())
    settings.report("bands", ["`family`", "x", "Pointwise", "Whole curve"], bands(settings))
