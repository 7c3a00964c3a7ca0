"""Size where the null model must grow, or where the rows are not the sample size.

Sizes and the share of calls that warn come from calls without a signal. Size and power are shares
of the p-values that were given.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

import rpkrr

from .common import batches, generator, refusals_pass, shares_below
from .dependence import arma

BATCH = 25
CLUSTERS = np.repeat(np.arange(50), 40)


def _normal(rng, eta):
    return eta + rng.standard_normal(eta.shape)


def _counts(rng, eta):
    return rng.poisson(np.exp(eta))


def _exponential(rng, eta):
    return rng.exponential(np.exp(eta))


def _clustered(rng, eta):
    """Half the noise's variance is shared in a cluster."""
    shared = rng.standard_normal((CLUSTERS[-1] + 1, eta.shape[1]))[CLUSTERS]
    return eta + (shared + rng.standard_normal(eta.shape)) / 2**0.5


def _serial(rng, eta):
    return eta + arma(rng, eta.shape, 0.9)


@dataclass(frozen=True)
class Design:
    """`law` draws y about the null's `eta`. The alternative adds `signal` to that.

    With `idle`, x is the table of an additive model, and those of its columns have no effect. The
    signal is in the first of them.
    """

    x: np.ndarray | pd.DataFrame
    eta: np.ndarray | float
    signal: np.ndarray
    options: dict
    law: Callable = _normal
    idle: list[str] = field(default_factory=list)

    def pvalues(self, y, signal):
        if not self.idle:
            return rpkrr.distance_test(self.x, y, **self.options).pvalue
        table = rpkrr.additive_model(self.x.assign(y=y[:, 0]), "y", **self.options).table
        return table.set_index("column")["effect_pvalue"][self.tested(signal)].to_numpy()

    def tested(self, signal):
        return self.idle[:1] if signal else self.idle


def seasons(rng):
    """Daily counts and a daily exposure, which both peak in winter."""
    day = np.arange(20 * 365.0)
    winter = np.cos(2 * np.pi * day / 365)
    x = winter + rng.standard_normal(len(day))
    return Design(x, 2 + 0.25 * winter, 0.02 * x, {"given": day, "family": "poisson"}, _counts)


def _confounded(rng, z, effect, slope):
    """x and y share an effect of z. The signal is a line in x."""
    x = effect + rng.standard_normal(len(z))
    return Design(x, effect, slope * x, {"given": z})


def smooth_interaction(rng):
    z = rng.standard_normal((4000, 4))
    return _confounded(rng, z, 1.5 * np.tanh(2 * z[:, 0]) * np.cos(2 * z[:, 1]), 0.07)


def cells(rng):
    a, b = rng.integers(17, size=(2, 3000))
    z = pd.DataFrame({"a": pd.Categorical(a), "b": pd.Categorical(b)})
    return _confounded(rng, z, rng.standard_normal((17, 17))[a, b], 0.08)


def many_given(n, q, rng):
    """Every column has a curve, and their sum has the variance 2."""
    z = rng.standard_normal((n, q))
    effect = np.sin(2 * z + rng.uniform(0, 2 * np.pi, q)).sum(axis=1) * 2 / q**0.5
    return _confounded(rng, z, effect, 4.5 / n**0.5)


def _by_cluster(rng, columns):
    x = rng.standard_normal((CLUSTERS[-1] + 1, columns))[CLUSTERS]
    return x, {"errors": "cluster", "groups": CLUSTERS}


def clusters_table(rng):
    x, options = _by_cluster(rng, 3)
    data = pd.DataFrame(x, columns=list("abc"))
    return Design(data, 0.0, 0.5 * x[:, 0], options, _clustered, idle=list("abc"))


def clusters_additive(rng):
    x, options = _by_cluster(rng, 2)
    eta = np.sin(x[:, 0]) + x[:, 1] / 2
    return Design(x, eta, 0.7 * x.prod(axis=1), options | {"null": "additive"}, _clustered)


def clusters_given(rng):
    x, options = _by_cluster(rng, 3)
    options["given"] = x[:, 1:]
    return Design(x[:, 0], np.sin(x[:, 1]), 0.5 * x[:, 0], options, _clustered)


def _trend(z, effect):
    time = np.arange(float(len(z)))
    return Design(time, effect, 2 * time / len(z), {"given": z, "errors": "hac"}, _serial)


def time_given_series(rng):
    z = arma(rng, (2000, 3), 0.99)
    return _trend(z, z[:, 0] / 2)


def time_given_day(_rng):
    day = np.arange(2000.0) % 365
    return _trend(day, np.cos(2 * np.pi * day / 365))


def empty_levels(rng):
    """60 levels of five rows, of which about a third have no event."""
    level = np.repeat(np.arange(60), 5)
    x, eta = rng.standard_normal(len(level)), rng.normal(-1.5, 0.5, 60)[level]
    options = {"covariates": pd.Categorical(level), "family": "poisson"}
    return Design(x, eta, 0.5 * x, options, _counts)


def gamma_pairs(rng):
    unit = np.repeat(np.arange(300), 2)
    x, eta = rng.standard_normal(len(unit)), rng.standard_normal(300)[unit]
    data = pd.DataFrame({"x": x, "unit": pd.Categorical(unit)})
    options = {"covariates": ["unit"], "family": "gamma"}
    return Design(data, eta, 0.25 * x, options, _exponential, idle=["x"])


def eight_columns(n, family, rng):
    """Three columns act, and five are idle."""
    x = rng.standard_normal((n, 8))
    eta = np.cos(2 * x[:, 0]) + np.tanh(x[:, 1]) + 0.4 * x[:, 2]
    law, shift, slope = (_normal, 0.0, 0.6) if family == "gaussian" else (_counts, -1.0, 0.4)
    data = pd.DataFrame(x, columns=list("abcdefgh"))
    return Design(data, eta + shift, slope * x[:, 3], {"family": family}, law, list("defgh"))


#: Each case's design, and how many responses share one. An additive model takes one response.
CASES = {
    "Given twenty years of seasons; Poisson": (seasons, BATCH),
    "Given four columns with a smooth interaction": (smooth_interaction, BATCH),
    "Given two factors of 17 levels, with cell effects": (cells, BATCH),
    "Given 20 columns, n = 3,000": (partial(many_given, 3000, 20), BATCH),
    "Given 5 columns, n = 300": (partial(many_given, 300, 5), BATCH),
    "Given 10 columns, n = 300": (partial(many_given, 300, 10), BATCH),
    "Columns constant in 50 clusters; additive table": (clusters_table, 1),
    'Columns constant in 50 clusters; `null="additive"`': (clusters_additive, BATCH),
    "Columns constant in 50 clusters; `given`": (clusters_given, BATCH),
    '`"hac"`; time given three AR(0.99) columns': (time_given_series, BATCH),
    '`"hac"`; time given the day of the year': (time_given_day, BATCH),
    "Beside Poisson levels that lack events": (empty_levels, BATCH),
    "A term beside 300 gamma fixed effects of two rows": (gamma_pairs, 1),
    "Idle terms of eight; Gaussian, n = 60": (partial(eight_columns, 60, "gaussian"), 1),
    "Idle terms of eight; Poisson, n = 200": (partial(eight_columns, 200, "poisson"), 1),
}


def _call(task):
    """One call's p-values, which are NaN if it is refused, and whether it warned."""
    name, signal, _batch, k = task
    rng = generator("adequacy", *task)
    design = CASES[name][0](rng)
    eta = design.eta + signal * design.signal
    y = design.law(rng, np.repeat(eta[:, None], k, axis=1))
    p = np.full(len(design.tested(signal)) or k, np.nan)
    with warnings.catch_warnings(record=True) as caught, refusals_pass(name):
        warnings.simplefilter("always")
        p = design.pvalues(y, signal)
    return p, any(issubclass(one.category, rpkrr.RPKRRWarning) for one in caught)


def _calls(settings, name, signal):
    sizes = batches(settings.replications(100 if signal else 1000), CASES[name][1])
    tasks = [(name, signal, *one) for one in enumerate(sizes)]
    p, warned = zip(*settings.map(_call, tasks), strict=True)
    return np.hstack(p), np.mean(warned)


def _line(settings, name):
    (null, warned), (alternative, _) = (_calls(settings, name, signal) for signal in (0, 1))
    sizes, power = shares_below(null, 0.05, 0.001), shares_below(alternative, 0.05)
    return [name, *sizes, warned, np.isnan(null).mean(), *power]


def run(settings):
    header = ["Null", "At 0.05", "At 0.001", "Calls that warn", "No p-value", "Power"]
    settings.report("adequacy", header, (_line(settings, name) for name in CASES))
