"""Shapes: the test's size and power, trends, distances, peaks, and constrained fits."""

import importlib.util

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.signal
import scipy.special

import rpkrr

from .common import batches, generator, shares_below

BATCH = 20
GRID = (np.arange(20_000) + 0.5) / 20_000

#: Curves on the edge of a null, with that null.
EDGES = {
    "flat": ("increasing", np.zeros_like),
    "step": ("increasing", lambda u: 2.0 * (u > 0.5)),
    "plateau": ("increasing", lambda u: 3 * np.minimum(u, 0.4)),
    "line": ("convex", lambda u: 2 * u),
    "kink": ("convex", lambda u: 4 * np.maximum(u - 0.4, 0)),
}
FALLS = {
    "a narrow dip": lambda u: 2 * u - 1.1 * np.exp(-(((u - 0.5) / 0.05) ** 2) / 2),
    "a lopsided U": lambda u: 6 * (u - 0.35) ** 2,
    "a late fall": lambda u: 2 * np.minimum(u, 0.8) - 4.5 * np.maximum(u - 0.8, 0),
    "a slow fall": lambda u: -0.45 * u,
}
PEAKS = {
    "a parabola": (0.4, lambda u: -6 * (u - 0.4) ** 2),
    "a skewed hump": (0.2, lambda u: 10 * u * np.exp(1 - 5 * u)),
    "a lopsided kink": (0.3, lambda u: np.minimum(6 * u, 2.25 - 1.5 * u)),
    "a saturation": (1.0, lambda u: 2 * (1 - np.exp(-4 * u))),
}
RISES = {name: curve for name, (_, curve) in EDGES.items()} | {
    "a saturation": PEAKS["a saturation"][1]
}

#: Each is a family, an error model, the noise, x's law, and the number of rows.
SETTINGS = [
    ("gaussian", "auto", "normal", "even", 500),
    ("gaussian", "iid", "normal", "skewed", 500),
    ("gaussian", "auto", "unequal and skewed", "skewed", 500),
    ("gaussian", "auto", "normal", "six values", 500),
    ("gaussian", "auto", "beside a curve", "even", 1000),
    ("gaussian", "auto", "normal", "skewed", 1_000_000),
    ("gaussian", "cluster", "40 clusters", "even", 1000),
    ("gaussian", "cluster", "100 clusters that share x", "even", 1000),
    ("gaussian", "hac", "AR(0.7)", "time", 1000),
    ("binomial", "auto", "", "even", 500),
    ("binomial", "auto", "rare", "skewed", 2000),
    ("binomial", "iid", "rare", "even", 2000),
    ("binomial", "auto", "", "even", 100_000),
    ("poisson", "auto", "", "skewed", 500),
    ("poisson", "iid", "", "even", 500),
    ("negative_binomial", "auto", "", "even", 500),
    ("gamma", "auto", "", "skewed", 500),
    ("tweedie", "auto", "", "even", 500),
]


def _noise(rng, noise, u, options):
    """It may add to the call's options."""
    n = len(u)
    if noise == "unequal and skewed":
        return (0.3 + 2 * u) * (rng.exponential(size=n) - 1)
    if noise == "beside a curve":
        z = 0.7 * scipy.special.ndtri(u) + 0.7 * rng.normal(size=n)
        options["given"] = z
        return rng.normal(np.sin(2 * z))
    if noise == "AR(0.7)":
        return scipy.signal.lfilter([1], [1, -0.7], rng.normal(0, 0.7, n))
    if "clusters" in noise:
        count = int(noise.split()[0])
        options["groups"] = np.arange(n) % count
        return rng.normal(rng.normal(0, 0.7, count)[options["groups"]], 0.7)
    return rng.normal(size=n)


def draw(rng, setting, edge):
    """x, y and the call's options. A convex curve is so in x, and not in its ranks."""
    family, errors, noise, law, n = setting
    u = np.linspace(0.001, 0.999, n) if law == "time" else rng.random(n)
    if "share x" in noise:
        u = u[np.arange(n) % 100]
    x = {"skewed": np.exp(scipy.special.ndtri(u)), "six values": np.floor(6 * u) / 5}.get(law, u)
    null, curve = EDGES[edge]
    eta = curve(u if law == "skewed" else x)
    if null == "convex" and law == "skewed":
        eta = -curve(x / 3) / 2
        null = "concave"
    options = {"family": family, "errors": errors, "null": null}
    if family == "gaussian":
        return x, eta + _noise(rng, noise, u, options), options
    mean = np.exp(eta - 0.5)
    if family == "binomial":
        y = rng.binomial(1, scipy.special.expit(eta - (4 if noise == "rare" else 1)))
    elif family == "gamma":
        y = rng.gamma(1.0, mean)
    elif family == "tweedie":
        y = rng.gamma(rng.poisson(mean**0.5), mean**0.5)
    else:
        y = rng.poisson(mean * (rng.gamma(2, 0.5, n) if family == "negative_binomial" else 1))
    return x, y, options


def _sizes(task):
    """A p-value; whether the interval holds the distance 0; and whether a trend is false."""
    setting, edge, _, count = task
    rng, found = generator("shapes", *task), []
    for _ in range(count):
        x, y, options = draw(rng, setting, edge)
        result = rpkrr.distance_test(x, y, n_threads=1, **options)
        false = np.nan
        if options["null"] == "increasing":
            shown = result.fit.trends(0)["direction"]
            false = len(shown) > 0 if edge == "flat" else (shown == "falls").any()
        found.append([result.pvalue, result.distance_interval()[0] == 0, false])
    return found


def _binsreg(x, y):
    from binsreg import binstest

    found = binstest(y, x, deriv=1, testshaper=0)
    return float(np.ravel(found.testshapeR.pval)[0])


def _powers(task):
    name, n, with_peer, _, count = task
    rng, found = generator("shapes", *task), []
    curve = FALLS[name](GRID)
    truth = np.sqrt(np.mean((curve - scipy.optimize.isotonic_regression(curve).x) ** 2))
    for _ in range(count):
        x = rng.random(n)
        y = rng.normal(FALLS[name](x))
        result = rpkrr.distance_test(x, y, null="increasing", n_threads=1)
        lower, upper = result.distance_interval()
        peer = _binsreg(x, y) < 0.05 if with_peer else np.nan
        found.append([result.pvalue < 0.05, peer, lower <= truth <= upper, upper - lower])
    return found


def _peaks(task):
    name, n, _, count = task
    rng, (truth, curve), found = generator("shapes", *task), PEAKS[name], []
    for _ in range(count):
        x = rng.random(n)
        fit = rpkrr.kernel_ridge(x, rng.normal(curve(x)), n_threads=1)
        _, lower, upper = fit.maximum(0).iloc[0]
        found.append([lower <= min(truth, x.max()) <= upper, upper - lower])
    return found


def _constrained(task):
    """The squared errors of the two fits, and the coverage and width of each one's intervals."""
    name, _, count = task
    rng, found = generator("shapes", *task), []
    grid = pd.DataFrame({"x": np.linspace(0.01, 0.99, 50)})
    truth = RISES[name](grid["x"].to_numpy())
    for _ in range(count):
        x = rng.random(1000)
        data = pd.DataFrame({"x": x, "y": rng.normal(RISES[name](x))})
        found.append([])
        for formula in 'y ~ s(x, shape="increasing")', "y ~ s(x)":
            fit = rpkrr.gam(formula, data, n_threads=1)
            lower, upper = fit.interval(grid)
            held = (lower <= truth) & (truth <= upper)
            found[-1] += [
                np.mean((fit.predict(grid) - truth) ** 2),
                held.mean(),
                np.mean(upper - lower),
            ]
    return found


def _gathered(settings, function, replications, *keys):
    """The rows of each of some settings, which are run together."""
    each = list(enumerate(batches(settings.replications(replications), BATCH)))
    return np.vstack(list(settings.map(function, [(*key, *one) for key in keys for one in each])))


def sizes(settings, chosen=SETTINGS):
    def row(setting):
        replications = 400 if setting[-1] < 10_000 else 100
        found = _gathered(settings, _sizes, replications, *((setting, edge) for edge in EDGES))
        by_edge = [shares_below(own, 0.05)[0] for own in np.split(found[:, 0], len(EDGES))]
        name = ", ".join(filter(None, setting[:3]))
        others = *shares_below(found[:, 0], 0.001), found[:, 1].mean(), np.nanmean(found[:, 2])
        return [name, setting[3], f"{setting[4]:,}", *by_edge, *others]

    header = ["y", "x", "n", *EDGES, "All, at 0.001", "Distance held", "False trend"]
    settings.report("shape_sizes", header, map(row, chosen))


def powers(settings, has_peer):
    rows = (
        [
            name,
            f"{n:,}",
            *_gathered(settings, _powers, 400, (name, n, has_peer and n == 1000)).mean(0),
        ]
        for n in (1000, 100_000)
        for name in FALLS
    )
    settings.report(
        "shape_powers", ["Curve", "n", "Power", "binsreg", "Distance held", "Width"], rows
    )


def peaks(settings):
    rows = (
        [
            name,
            *np.ravel(
                [_gathered(settings, _peaks, 400, (name, n)).mean(0) for n in (1000, 20_000)]
            ),
        ]
        for name in PEAKS
    )
    header = ["Curve", "Held, n = 1,000", "Width", "Held, n = 20,000", "Width"]
    settings.report("peaks", header, rows)


def constrained(settings):
    def row(name):
        found = _gathered(settings, _constrained, 200, (name,)).mean(0)
        return [name, found[0] / found[3], found[1], found[4], found[2] / found[5]]

    header = ["Curve", "Error over the free fit's", "Held", "Free fit held", "Width over the free"]
    settings.report("constrained", header, map(row, RISES))


def run(settings):
    sizes(settings)
    powers(settings, importlib.util.find_spec("binsreg") is not None)
    peaks(settings)
    constrained(settings)
