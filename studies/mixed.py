"""Mixed models under the default errors: the size and power of some tests, and bands' coverage."""

import numpy as np
import pandas as pd
import scipy.special

import rpkrr

from .common import batches, generator, shares_below

BATCH = 50


def _response(rng, family, eta):
    if family == "binomial":
        return rng.binomial(1, scipy.special.expit(2 * eta - 1))
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    return eta + rng.exponential(size=len(eta)) - 1


def variance(rng, groups, rows, signal):
    g = np.arange(groups).repeat(rows)
    x = rng.normal(size=len(g))
    return "y ~ (1 | g) + x", {"g": g, "x": x}, 0.3 * x + 0.4 * signal * rng.normal(size=groups)[g]


def group_level(rng, groups, rows, signal):
    g = np.arange(groups).repeat(rows)
    z = rng.normal(size=groups)[g]
    eta = 0.5 * rng.normal(size=groups)[g] + signal * 2.2 / groups**0.5 * z
    return "y ~ z + (1 | g)", {"g": g, "z": z}, eta


def omitted_slopes(rng, groups, rows, signal):
    g = np.arange(groups).repeat(rows)
    x, effects = rng.normal(size=len(g)), 0.5 * rng.normal(size=(2, groups))[:, g]
    return (
        "y ~ x + (1 | g)",
        {"g": g, "x": x},
        effects[0] + x * (effects[1] + 2.2 * signal / groups**0.5),
    )


def beside_periods(rng, groups, rows, signal):
    formula, columns, eta = omitted_slopes(rng, groups, rows, signal)
    t = np.tile(np.arange(rows), groups)
    return f"{formula} | t", columns | {"t": t}, eta + 0.5 * rng.normal(size=rows)[t]


def three_ways(rng, groups, rows, signal):
    formula, columns, eta = omitted_slopes(rng, groups, rows, signal)
    h, k = rng.integers(groups, size=(2, len(eta)))
    eta = eta + 0.4 * rng.normal(size=groups)[h] + 0.4 * rng.normal(size=groups)[k]
    return f"{formula} + (1 | h) + (1 | k)", columns | {"h": h, "k": k}, eta


TESTS = {
    "A variance": variance,
    "A group's column": group_level,
    "x, with slopes omitted": omitted_slopes,
    "The same, beside absorbed periods": beside_periods,
    "The same, in three crossed factors": three_ways,
}
SHAPES = {
    variance: [(15, 10), (100, 3)],
    group_level: [(6, 20), (50, 6)],
    omitted_slopes: [(10, 20), (50, 10)],
    beside_periods: [(30, 10)],
    three_ways: [(30, 10)],
}


def _pvalues(task):
    name, family, shape, signal, _, count = task
    rng, found = generator("mixed", *task), []
    for _ in range(count):
        formula, columns, eta = TESTS[name](rng, *shape, signal)
        data = pd.DataFrame(columns | {"y": _response(rng, family, eta)})
        found.append(rpkrr.gam(formula, data, family=family, n_threads=1).table.effect_pvalue[0])
    return found


def _bands(task):
    skewed, z, _, count = task
    rng, grid, held = generator("bands", *task), np.linspace(0.01, 0.99, 99), []
    to_x = (lambda u: np.exp(scipy.special.ndtri(u))) if skewed else np.asarray
    for _ in range(count):
        u, height = rng.random(1000), z * np.sqrt(2 / 1000)
        mean = height * np.sin(3 * np.pi * u)
        fit = rpkrr.gam(
            "y ~ s(x)", pd.DataFrame({"x": to_x(u), "y": rng.normal(mean)}), n_threads=1
        )
        band = fit.effect("x", to_x(grid), kind="simultaneous")
        truth = height * np.sin(3 * np.pi * grid) - mean.mean()
        held.append(((band.lower <= truth) & (truth <= band.upper)).all())
    return held


def run(settings):
    def gathered(function, replications, *setting):
        each = enumerate(batches(settings.replications(replications), BATCH))
        return np.concatenate(list(settings.map(function, [(*setting, *one) for one in each])))

    rows = (
        [
            name,
            family,
            "{} of {}".format(*shape),
            *shares_below(gathered(_pvalues, 1000, name, family, shape, 0), 0.05),
            *shares_below(gathered(_pvalues, 100, name, family, shape, 1), 0.05),
        ]
        for name, design in TESTS.items()
        for family in ("gaussian", "binomial", "poisson")
        for shape in SHAPES[design]
    )
    settings.report("mixed", ["Test", "Family", "Groups and rows", "Size", "Power"], rows)
    scores = [0, 2, 3, 4, 6, 12, 40]
    rows = (
        [name, *(gathered(_bands, 400, skewed, z).mean() for z in scores)]
        for skewed, name in enumerate(["Uniform", "Lognormal"])
    )
    settings.report("effect_bands", ["x", *(f"z = {z}" for z in scores)], rows)
