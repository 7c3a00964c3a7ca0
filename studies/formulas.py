"""The size and power of a table's tests beside each piece of a formula."""

import numpy as np
import pandas as pd

import rpkrr

from .common import generator, shares_below

N = 1800
DRAWS = {
    None: lambda rng, eta: rng.normal(eta),
    "log": lambda rng, eta: rng.normal(np.exp(eta)),
    "probit": lambda rng, eta: rng.normal(eta) > 0,
    "cloglog": lambda rng, eta: rng.exponential(np.exp(-eta)) < 1,
    "logit": lambda rng, eta: rng.logistic(eta) > 0,
    "tweedie": lambda rng, eta: rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2),
}


def _none(rng, data):
    return np.sin(3 * data["a"])


def _surface(rng, data):
    return np.sin(4 * data["a"] * data["b"])


def _by_group(rng, data):
    return np.sin(4 * data["a"] + data["f"] % 3)


def _one_way(rng, data):
    return rng.normal(0, 0.7, 200)[data["f"]]


def _two_ways(rng, data):
    return _one_way(rng, data) + rng.normal(0, 0.7, 200)[data["g"]]


CLUSTERS = {"errors": "cluster", "groups": ["f", "g"]}
#: The piece, its part of η, the options, the levels of f and g, and the signal's amplitude.
CASES = {
    "A joint surface": ("+ s(a, b, k=100)", _surface, {}, (60, 30), 0.15),
    "Curves by group": ("+ s(a, by=C(f))", _by_group, {}, (3, 30), 0.15),
    "Two absorbed factors": ("| f + g", _two_ways, {}, (200, 30), 0.15),
    "A random intercept": ("+ re(f)", _one_way, {}, (60, 30), 0.15),
    "Two random intercepts": ("+ re(f) + re(g)", _two_ways, {}, (60, 30), 0.15),
    "A random intercept; binomial": (
        "+ re(f)",
        _one_way,
        {"family": "binomial", "link": "logit"},
        (90, 20),
        0.35,
    ),
    "Two-way clusters, 30 × 30": ("", _two_ways, CLUSTERS, (30, 30), 0.5),
    "Two-way clusters, 200 × 20": ("", _two_ways, CLUSTERS, (200, 20), 0.5),
    "Tweedie": ("+ s(a)", _none, {"family": "tweedie"}, (60, 30), 0.15),
    "Probit": ("+ s(a)", _none, {"family": "binomial", "link": "probit"}, (60, 30), 0.2),
    "Cloglog": ("+ s(a)", _none, {"family": "binomial", "link": "cloglog"}, (60, 30), 0.2),
    "Gaussian, log link": ("+ s(a)", _none, {"link": "log"}, (60, 30), 0.15),
}


def _pvalues(task):
    """Of an idle curve's effect, and of a straight one's linearity. Both go with the piece."""
    name, signal, _ = task
    (piece, part, options, counts, amplitude), rng = CASES[name], generator("formulas", *task)
    data = pd.DataFrame({"a": rng.random(N), "b": rng.random(N)})
    data["f"], data["g"] = np.arange(N) % counts[0], rng.permutation(N) % counts[1]
    # Clusters are noise, so there the columns share their structure but not their values.
    eta = part(rng, data)
    for column in "idle", "line":
        shared = eta if piece and "re(" not in piece else part(rng, data)
        data[column] = shared + rng.standard_normal(N)
    eta = (
        eta
        - 0.5
        + 0.3 * data["line"]
        + signal * amplitude * np.sin(1.5 * data[["idle", "line"]]).sum(axis=1)
    )
    data["y"] = DRAWS[options.get("link", options.get("family"))](rng, eta)
    table = rpkrr.gam(f"y ~ s(idle) + s(line) {piece}", data, **options).table
    return table["effect_pvalue"][0], table["linearity_pvalue"][1]


def _line(settings, name):
    null, alternative = (
        np.array(
            list(
                settings.map(
                    _pvalues, [(name, signal, j) for j in range(settings.replications(count))]
                )
            )
        ).T
        for signal, count in ((0, 400), (1, 50))
    )
    return [name, *(cell for p in (*null, *alternative) for cell in shares_below(p, 0.05))]


def run(settings):
    header = ["Beside", "Size, effect", "Size, linearity", "Power, effect", "Power, linearity"]
    settings.report("formulas", header, (_line(settings, name) for name in CASES))
