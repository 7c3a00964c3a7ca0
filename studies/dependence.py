"""The error models where they are hardest pressed: size, evidence, the fit, and intervals."""

from functools import partial

import numpy as np
import scipy.signal

import rpkrr

from . import designs
from .common import batches, generator

#: Steps of a series that are run off before it is used.
BURN_IN = 500


def arma(rng, shape, ar, ma=()):
    """Stationary series of unit variance, down the first axis."""
    polynomials = np.append(1, ma), np.append(1, np.negative(ar))
    shocks = rng.standard_normal((shape[0] + BURN_IN, *shape[1:]))
    response = scipy.signal.lfilter(*polynomials, np.eye(1, 10 * BURN_IN)[0])
    return scipy.signal.lfilter(*polynomials, shocks, axis=0)[BURN_IN:] / np.linalg.norm(response)


def in_time(ar, ma, rng, k, amplitude=0.0, n=1000):
    """Two cycles of a sine."""
    x = np.arange(float(n))
    signal = amplitude * np.sin(4 * np.pi * x / n)
    return x, signal[:, None] + arma(rng, (n, k), ar, ma), {"errors": "hac"}


def own_lag(rho, rng, _k):
    y = arma(rng, (1001, 1), rho)
    return y[:-1, 0], y[1:], {"errors": "hac", "null": "linear"}


def serial_and_unequal(rho, rng, k):
    x = arma(rng, (1000,), rho)
    return x, (1 + np.abs(x))[:, None] * arma(rng, (1000, k), 0.9), {"errors": "hac"}


def cluster_level(design, rng, k, mean=np.zeros_like, count=40, size=25):
    """x is constant in each cluster, and half the noise's variance is shared in one."""
    groups = np.repeat(np.arange(count), size)
    x = designs.DESIGNS[design](rng, count)[groups]
    noise = rng.standard_normal((count, k))[groups] + rng.standard_normal((len(x), k))
    options = {"errors": "cluster", "groups": groups, "null": "linear"}
    return x, mean(x)[:, None] + noise / 2**0.5, options


def multiplicative(n, rng, k, errors="auto"):
    """y = x exp(normal) on lognormal x: the mean is linear, the noise skewed and unequal."""
    x = rng.lognormal(size=n)
    groups = np.arange(n) // 10 if errors == "cluster" else None
    options = {"errors": errors, "groups": groups, "null": "linear"}
    return x, x[:, None] * rng.lognormal(size=(n, k)), options


def precise_sine(rng, k):
    x = rng.random(40)
    return x, np.sin(8 * x)[:, None] + 0.01 * rng.standard_normal((40, k)), {}


def parabola(x):
    return 30 * x**2


NULLS = {
    "x is time; white noise": partial(in_time, 0.0, ()),
    "x is time; AR(0.5)": partial(in_time, 0.5, ()),
    "x is time; AR(0.9)": partial(in_time, 0.9, ()),
    "x is time; AR(0.97)": partial(in_time, 0.97, ()),
    "x is time; AR(0.995)": partial(in_time, 0.995, ()),
    "x is time; ARMA(0.8, 0.5)": partial(in_time, 0.8, 0.5),
    "x is time; ARMA(0.9, −0.5)": partial(in_time, 0.9, -0.5),
    "x is time; AR(0.5, 0.3)": partial(in_time, (0.5, 0.3), ()),
    "x is time; AR(0.5), n = 100": partial(in_time, 0.5, (), n=100),
    "x is time; AR(0.9), n = 10,000": partial(in_time, 0.9, (), n=10_000),
    "x is y's lag; AR(0.5)": partial(own_lag, 0.5),
    "x is y's lag; AR(0.9)": partial(own_lag, 0.9),
    "x is AR(0.5); AR(0.9) times 1 + abs(x)": partial(serial_and_unequal, 0.5),
    "x is AR(0.9); AR(0.9) times 1 + abs(x)": partial(serial_and_unequal, 0.9),
    "40 clusters; uniform x constant in each": partial(cluster_level, "uniform"),
    "40 clusters; lognormal x constant in each": partial(cluster_level, "lognormal"),
    "y = x exp(normal), n = 200": partial(multiplicative, 200),
    "y = x exp(normal), n = 2,000": partial(multiplicative, 2000),
    "y = x exp(normal), n = 20,000": partial(multiplicative, 20_000),
    "y = x exp(normal), 200 clusters": partial(multiplicative, 2000, errors="cluster"),
    "y = x exp(normal), 2,000 clusters": partial(multiplicative, 20_000, errors="cluster"),
    "y = x exp(normal), as a series": partial(multiplicative, 2000, errors="hac"),
}
SIGNALS = {
    "x is time; AR(0.9); amplitude 1": partial(in_time, 0.9, (), amplitude=1.0),
    "x is time; AR(0.9); amplitude 20": partial(in_time, 0.9, (), amplitude=20.0),
    "40 clusters; 30x²": partial(cluster_level, "uniform", mean=parabola),
    "40 clusters; 30x², normal x": partial(cluster_level, "normal", mean=parabola),
    "n = 40; sin 8x with noise 0.01": precise_sine,
}


def _log_pvalues(task):
    name, batch, k = task
    x, y, options = (NULLS | SIGNALS)[name](generator("dependence", name, batch), k)
    return rpkrr.distance_test(x, y, rng=batch, **options).log_pvalue


def _tested(settings, name, count):
    # A series that is its own regressor cannot share x with others.
    sizes = batches(settings.replications(count), 1 if "lag" in name else 25)
    return np.hstack(list(settings.map(_log_pvalues, [(name, *one) for one in enumerate(sizes)])))


def size_line(settings, name):
    logs = _tested(settings, name, 4000)
    return [name, *(f"{np.mean(logs <= np.log(level)):.4f}" for level in (0.05, 0.001, 1e-5))]


def evidence_line(settings, name):
    logs = _tested(settings, name, 1000)
    return [name, np.mean(logs <= np.log(0.05)), f"{np.median(logs) / np.log(10):.1f}"]


def _persistent(rng, k):
    x = arma(rng, (1000,), 0.9)
    return x, arma(rng, (1000, k), 0.9), {"errors": "hac"}


def _shared(constant, rng, k):
    """40 clusters of 25 rows, whose noise has the correlation 0.9."""
    groups = np.repeat(np.arange(40), 25)
    x = rng.standard_normal(40)[groups]
    x = x if constant else (x + rng.standard_normal(1000)) / 2**0.5
    noise = 3 * rng.standard_normal((40, k))[groups] + rng.standard_normal((1000, k))
    return x, noise / 10**0.5, {"errors": "cluster", "groups": groups}


def _two_cycles(x):
    return np.sin(4 * np.pi * x / len(x))


def _sine(x):
    return np.sin(2 * x)


#: Each case's design and noise, and its mean.
FITS = {
    "x is time; AR(0.9)": (partial(in_time, 0.9, ()), _two_cycles),
    "x is time; AR(0.9); amplitude 3": (partial(in_time, 0.9, ()), lambda x: 3 * _two_cycles(x)),
    "x is AR(0.9); AR(0.9)": (_persistent, _sine),
    "40 clusters; x constant in each": (partial(_shared, True), _sine),
    "40 clusters; x varies in each": (partial(_shared, False), _sine),
}


def fit_errors(task):
    """Mean squared errors of the default fit and of the one for "iid"; and the first's coverage."""
    name, batch, k = task
    draw, mean = FITS[name]
    x, noise, options = draw(generator("dependence", "fit", name, batch), k)
    truth = mean(x)[:, None]
    y = truth + noise
    fit = rpkrr.kernel_ridge(x, y, **options)
    fits = fit, rpkrr.kernel_ridge(x, y, errors="iid")
    errors = [np.mean((one.predict(x) - truth) ** 2, axis=0) for one in fits]
    lower, upper = fit.interval(x)
    covered = np.mean((lower <= truth) & (truth <= upper), axis=0)
    return np.array([*errors, covered])


def fit_line(settings, name):
    tasks = [(name, *one) for one in enumerate(batches(settings.replications(1000), 50))]
    return [name, *np.hstack(list(settings.map(fit_errors, tasks))).mean(axis=1)]


def run(settings):
    header = ["Null", "At 0.05", "At 0.001", "At 1e-5"]
    settings.report("dependence-size", header, (size_line(settings, name) for name in NULLS))
    header = ["Signal", "Power at 0.05", "Median log₁₀ p"]
    settings.report("dependence-power", header, (evidence_line(settings, n) for n in SIGNALS))
    header = ["Fit", "Mean squared error", 'The same for `"iid"`', "Coverage"]
    settings.report("dependence-fit", header, (fit_line(settings, name) for name in FITS))
