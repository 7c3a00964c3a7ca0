"""Rerun the experiments of Liu, Shang and Cheng, with the printed recipe beside the default.

The recipe takes the variance to be equal, so the default runs with errors="iid".
"""

import itertools
import math
import time
import warnings

import numpy as np

import rpkrr
from rpkrr import datasets

from . import figures
from .common import batches, generator, read_beijing

SIZES = [512, 1024, 2048, 4096]
STRENGTHS = {"first": [0, 0.01, 0.02, 0.03], "second": [0, 0.05, 0.1, 0.15]}
GAMMAS = {"first": [1 / 9, 2 / 9, 3 / 9], "second": [1, 1.5, 2]}
PRINTED = {"null": "zero", "noise_var": 1, "method": "asymptotic"}
#: Figure name: the design, whether the test is adaptive, and the sketch.
EXPERIMENTS = {
    f"{name}-{sketch}": (design, adaptive, sketch)
    for sketch in ("gaussian", "rademacher")
    for name, design, adaptive in [
        ("distance", "first", False),
        ("adaptive", "first", True),
        ("multivariate", "second", False),
    ]
}


def _printed(x, y, design, adaptive, sketch, gamma, seed):
    n, options = len(x), PRINTED | {"sketch": sketch, "rng": seed}
    if adaptive:
        # Below n = 8,104 the paper's only order is 2.
        size = math.ceil(2 * n**gamma * math.log(math.log(n)) ** (-1 / 9))
        return rpkrr.adaptive_test(x, y, periodic=True, sketch_size=size, **options)
    if design == "first":
        kernel, size = rpkrr.PeriodicSobolev(), 2 * n**gamma
    else:
        kernel, size = rpkrr.Gaussian(), 1.2 * math.log(n) ** gamma
    return rpkrr.distance_test(
        x, y, kernel=kernel, sketch_size=math.ceil(size), lam="gcv", **options
    )


def _rejections(task):
    """Counts for each γ and then the default, by strength. One batch shares x and the sketch."""
    (design, adaptive, sketch), n, batch, k = task
    rng = generator("paper", design, n, batch)
    x = rng.random(n) if design == "first" else rng.standard_normal((n, 3))
    signal = datasets.beta_mixture(x) if design == "first" else datasets.polynomial(x)
    y = np.outer(signal, np.repeat(STRENGTHS[design], k)) + rng.standard_normal((n, 4 * k))
    results = [_printed(x, y, design, adaptive, sketch, gamma, batch) for gamma in GAMMAS[design]]
    if sketch == "gaussian":
        test = rpkrr.adaptive_test if adaptive else rpkrr.distance_test
        results.append(test(x, y, null="zero", errors="iid"))
    return np.array([(result.pvalue <= 0.05).reshape(4, k).sum(axis=1) for result in results])


def size_and_power(settings):
    count, rows = settings.replications(500), []
    for name, experiment in EXPERIMENTS.items():
        design, counts = experiment[0], batches(count, 100)
        tasks = [(experiment, n, i, k) for n in SIZES for i, k in enumerate(counts)]
        found = np.array(list(settings.map(_rejections, tasks)))
        rates = found.reshape(len(SIZES), len(counts), -1, 4).sum(axis=1) / count
        labels = [f"γ = {g * 9:.0f}/9" if design == "first" else f"γ = {g}" for g in GAMMAS[design]]
        labels = [*labels, "default, iid"][: rates.shape[1]]
        figures.rates(settings.out / f"{name}.png", SIZES, STRENGTHS[design], labels, rates)
        for (j, label), i in itertools.product(enumerate(labels), [0, -1]):
            rows.append([name, label, SIZES[i], *rates[i, j]])
    settings.report("paper", ["Experiment", "Recipe", "n", "Size", "c₁", "c₂", "c₃"], rows)


def timing(settings):
    def seconds(x, y, **options):
        times = []
        while len(times) < 3 and sum(times) < 5:
            start = time.perf_counter()
            rpkrr.distance_test(x, y, **options)
            times.append(time.perf_counter() - start)
        return min(times)

    printed = PRINTED | {"kernel": rpkrr.Gaussian(), "lam": "gcv"}
    series = {"full kernel ridge": [], "Gaussian sketch, γ = 1.5": [], "default, iid": []}
    for n in SIZES:
        x, y = datasets.make_polynomial(n, 0.1, rng=n)
        sketched = {"sketch": "gaussian", "sketch_size": math.ceil(1.2 * math.log(n) ** 1.5)}
        recipes = printed | {"sketch": "exact"}, printed | sketched, {"errors": "iid"}
        for times, options in zip(series.values(), recipes, strict=True):
            times.append(seconds(x, y, **options))
    figures.times(settings.out / "time.png", SIZES, series)
    settings.report("time", ["Seconds", *map(str, SIZES)], [[k, *v] for k, v in series.items()])


def _detectable(task):
    """The root mean square at which the first design's signal is found 80% of the time."""
    lam, size = task
    x = generator("phase").random(2048)
    signal = datasets.beta_mixture(x)
    strengths = np.geomspace(0.05, 1, 12)
    means = np.outer((signal - signal.mean()) / signal.std(), strengths)
    options = {"kernel": rpkrr.PeriodicSobolev(), "sketch": "gaussian", "known_variance": True}
    power = rpkrr.theory.power(x, means, null="zero", lam=lam, sketch_size=size, **options)
    return math.exp(np.interp(0.8, np.maximum.accumulate(power), np.log(strengths)))


def phase_transition(settings):
    lams, sizes = np.geomspace(1e-11, 1e-2, 10), [2, 3, 4, 6, 8, 12, 16, 32, 64]
    found = np.reshape(list(settings.map(_detectable, itertools.product(lams, sizes))), (10, -1))
    rates = rpkrr.theory.polynomial_rates(2048, 2)
    marked = rates.lam / (2 * math.pi) ** 4, 2 * rates.sketch_size
    figures.phase(settings.out / "phase.png", lams, sizes, found, marked)
    rows = [[f"{lam:.0e}", *row] for lam, row in zip(lams, found, strict=True)]
    settings.report("phase", ["λ", *(f"s = {size}" for size in sizes)], rows)


def beijing(settings):
    import pandas as pd

    data = pd.DataFrame(read_beijing(settings.beijing))
    names = ["hour", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir"]
    figure = rpkrr.plot.screen(data, "pm2.5", columns=names, errors="hac")
    figures.save(figure, settings.out / "beijing.png")


def run(settings):
    warnings.simplefilter("ignore", rpkrr.RPKRRWarning)
    size_and_power(settings)
    phase_transition(settings)
    if settings.beijing is not None:
        beijing(settings)
    timing(settings)
