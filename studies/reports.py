"""What a fit and a test report: the coverage of effects and of the distance, and `check`."""

import itertools

import numpy as np
import pandas as pd
import scipy.special

import rpkrr

from .common import batches, generator
from .dependence import arma

ERRORS = "iid", "robust", "cluster", "hac"
AMPLITUDES = 0.0, 0.1, 0.5, 1.5


def _drawn(rng, errors, n, k):
    """A uniform x, standard normal noise of that error model's dependence, and the options."""
    u, noise, options = rng.standard_normal(n), rng.standard_normal((n, k)), {"errors": errors}
    if errors == "cluster":
        count = 50 if n < 10**4 else 500
        options["groups"] = groups = np.arange(n) * count // n
        u = (u + rng.standard_normal(count)[groups]) / 2**0.5
        noise = (noise + rng.standard_normal((count, k))[groups]) / 2**0.5
    elif errors == "hac":
        u, noise = arma(rng, (n, 1), 0.8)[:, 0], arma(rng, (n, k), 0.8)
    return scipy.special.ndtr(u), noise, options


def _effects(task):
    errors, rng = task[0], generator("effects", *task)
    x, noise, options = _drawn(rng, errors, 2000, 1)
    arm = rng.integers(2, size=2000) if errors != "cluster" else options["groups"] % 2
    y = np.sin(4 * x) + arm * x**2 + noise[:, 0] * (0.3 + 1.5 * x if errors == "robust" else 1)
    data = pd.DataFrame({"x": x, "arm": pd.Categorical(arm), "y": y})
    fit, at = (
        rpkrr.additive_model(data, "y", interactions=[("x", "arm")], **options),
        np.arange(1, 10, 2) / 10,
    )
    cases = [
        (fit.effect("x", at, by={"arm": 0}, reference=0.4), np.sin(4 * at) - np.sin(1.6)),
        (fit.slope("x", at, by={"arm": 0}), 4 * np.cos(4 * at)),
        (fit.effect("arm", 1, by={"x": at}, reference=0), at**2),
    ]
    return [
        np.mean((found["lower"] <= truth) & (truth <= found["upper"])) for found, truth in cases
    ]


def _true_distance(x, eta, family):
    """From the nearest line; for the binomial, under the weights of the null's fit to the mean."""
    if family == "gaussian":
        return np.std(eta - np.polyval(np.polyfit(x, eta, 1), x))
    mean, line = scipy.special.expit(eta), np.zeros(len(x))
    for _ in range(8):
        fitted = scipy.special.expit(line)
        weights = fitted * (1 - fitted)
        line += np.polyval(np.polyfit(x, (mean - fitted) / weights, 1, w=weights**0.5), x)
    departure = eta - np.polyval(np.polyfit(x, eta, 1, w=weights**0.5), x)
    return np.sqrt(weights @ departure**2 / weights.sum())


def _distances(task):
    """Whether each interval covers, and whether the true distance is rejected as a tolerance."""
    n, family, errors, amplitude, _batch, k = task
    x, noise, options = _drawn(generator("distance", *task), errors, n, k)
    eta = amplitude * np.sin(7 * x) + x / 2 - 1
    if family == "gaussian":
        y = eta[:, None] + noise * (0.3 + 1.5 * x[:, None] if errors == "robust" else 1)
    else:
        y = noise < scipy.special.ndtri(scipy.special.expit(eta))[:, None]
    truth = _true_distance(x, eta, family) if amplitude else 0.0
    result = rpkrr.distance_test(x, y, null="linear", family=family, tolerance=truth, **options)
    lower, upper = result.distance_interval()
    return np.array([(lower <= truth) & (truth <= upper), result.pvalue < 0.05])


def _distance_rows(settings):
    for (n, count, size), family, errors in itertools.product(
        [(2000, 250, 50), (10**6, 25, 25)], ["gaussian", "binomial"], ERRORS
    ):
        sizes = list(enumerate(batches(settings.replications(count), size)))
        tasks = [(n, family, errors, amplitude, *one) for amplitude in AMPLITUDES for one in sizes]
        found = np.hstack(list(settings.map(_distances, tasks))).reshape(2, len(AMPLITUDES), -1)
        each = " ".join(f"{share:.2f}" for share in found[0].mean(axis=1))
        yield [f"{n:,}", family, errors, each, *found.mean(axis=(1, 2))]


def _checked(task):
    """The planted pair's p-value, whether it is first, and whether any pair is reported."""
    rng = generator("check", *task)
    data = pd.DataFrame(rng.standard_normal((1000, 10)), columns=list("abcdefghij"))
    data["y"] = rng.normal(np.sin(data["a"]) + data["c"] / 2 + task[0] * data["a"] * data["b"])
    found = rpkrr.additive_model(data, "y").check(data).set_index("column")
    return found["pvalue"]["a:b"], found.index[0] == "a:b", found["adjusted"].min() < 0.05


def run(settings):
    def rows():
        for errors in ERRORS:
            tasks = [(errors, j) for j in range(settings.replications(150))]
            yield [errors, *np.mean(list(settings.map(_effects, tasks)), axis=0)]

    settings.report("effects", ["`errors`", "Contrast", "Slope", "Difference of curves"], rows())
    idle, planted = (
        np.array(
            list(settings.map(_checked, [(size, j) for j in range(settings.replications(count))]))
        )
        for size, count in ((0.0, 200), (0.17, 80))
    )
    plain = planted[planted[:, 0] < 1e-4]
    row = [len(plain), plain[:, 1].mean(), len(idle), idle[:, 2].mean()]
    settings.report(
        "check", ["Planted, with p < 1e-4", "Ranked first", "Without one", "Any reported"], [row]
    )
    header = ["n", "`family`", "`errors`", "Coverage by signal", "Overall", "Size at the tolerance"]
    settings.report("distance", header, _distance_rows(settings))
