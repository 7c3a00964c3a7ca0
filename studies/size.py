"""Size on the paper's designs and on a million rows; the price of GCV; false warnings."""

import itertools
import warnings

import numpy as np

import rpkrr
from rpkrr import datasets

from . import designs
from .common import batches, generator

MAKERS = {"first": datasets.make_beta_mixture, "second": datasets.make_polynomial}


def _null(task):
    """The design and the responses come from the very seed that draws the sketch."""
    design, n, seed, k = task
    rng = np.random.default_rng(seed)
    x = MAKERS[design](n, rng=rng)[0]
    y = rng.standard_normal((n, k))
    scan = rpkrr.distance_test(x, y, errors="iid", rng=seed).pvalue
    if n > 10_000:
        return scan[None]
    options = [{"errors": "iid", "method": method} for method in ("exact", "asymptotic")]
    gcv = [rpkrr.distance_test(x, y, lam="gcv", rng=seed, **one).pvalue for one in options]
    return np.array([scan, *gcv])


def sizes(settings):
    cases = [(d, n, 10_000, 1000) for d, n in itertools.product(MAKERS, [100, 2048])]
    for design, n, count, batch in [*cases, ("first", 10**6, 2000, 100)]:
        counts = batches(settings.replications(count), batch)
        tasks = [(design, n, seed, k) for seed, k in enumerate(counts)]
        rates = (np.hstack(list(settings.map(_null, tasks))) <= 0.05).mean(axis=1)
        yield [design, f"{n:,}", f"{sum(counts):,}", *rates, *[""] * (3 - len(rates))]


def _warns(seed):
    """Whether a call on i.i.d. noise warns of the noise, and whether of the sketch."""
    rng = generator("warnings", seed)
    n, d = rng.choice([100, 500, 2000, 20_000]), rng.choice([1, 1, 3])
    design, noise = rng.choice(list(designs.DESIGNS)), rng.choice(list(designs.NOISES))
    x = np.column_stack([designs.DESIGNS[design](rng, n) for _ in range(d)])
    x = x[np.argsort(x[:, 0])] if rng.random() < 0.5 else x
    signal = [designs.wave(x[:, 0]), x[:, 0] > np.median(x[:, 0]), x.sum(axis=1)][rng.integers(3)]
    y = rng.choice([0, 0.3, 3, 30]) * signal + designs.NOISES[noise](rng, n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if np.ptp(y):
            rpkrr.distance_test(x, y)
    of_sketch = ["sketch_size" in str(one.message) for one in caught]
    return not all(of_sketch), any(of_sketch)


def run(settings):
    rules = ["Default", '`lam="gcv"`, iid', "GCV, then the normal rule, iid"]
    header = ["Design", "n", "Replications", *rules]
    settings.report("size", header, sizes(settings))
    warned = list(settings.map(_warns, range(settings.replications(1000))))
    header = ["Clean data sets", "Warned of the noise", "Warned of the sketch"]
    settings.report("warnings", header, [[len(warned), *np.sum(warned, axis=0)]])
