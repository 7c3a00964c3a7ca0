"""The size of the tests of x given z, of interaction, and of a term of an additive model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy.special

import rpkrr

from .common import batches, generator

CONFOUNDERS = {
    "sine": lambda z: 3 * np.sin(2 * z),
    "kink": lambda z: 3 * np.abs(z - 0.3),
    "step": lambda z: 3.0 * (z > 0.3),
}


def correlated(rng, n, rho):
    z = rng.standard_normal(n)
    return rho * z + np.sqrt(1 - rho**2) * rng.standard_normal(n), z


def outcomes(rng, eta, k, family):
    if family == "binomial":
        return 1.0 * (rng.random((len(eta), k)) < scipy.special.expit(eta)[:, None])
    noise = rng.standard_normal((len(eta), k), np.float32 if len(eta) > 10**5 else float)
    noise += eta[:, None]
    return noise


def one_confounder(shape, rho, rng, n, scale=1.0):
    x, z = correlated(rng, n, rho)
    return x, scale * CONFOUNDERS[shape](z), {"given": z}


def skewed_confounder(sigma, rng, n):
    x, eta, options = one_confounder("sine", 0.95, rng, n)
    return x, eta, {"given": np.exp(sigma * options["given"])}


def three_confounders(rng, n):
    z = rng.standard_normal((n, 3))
    product = z[:, 0] * z[:, 1]
    x = product + z[:, 2] + rng.standard_normal(n)
    return x, product + np.sin(2 * z[:, 0]) + z[:, 2] ** 2 / 2, {"given": z}


def two_curves(rng, n):
    a, b = correlated(rng, n, 0.6)
    return np.column_stack([a, b]), 3 * np.sin(2 * a) + b**2, {"null": "additive"}


def three_arms(rng, n):
    arm = rng.choice(3, n, p=[0.7, 0.2, 0.1])
    dose = rng.beta(2 + arm, 3)
    x = pd.DataFrame({"dose": dose, "arm": pd.Categorical(arm)})
    return x, 2 * np.sin(6 * dose) + arm, {"null": "additive"}


def six_columns(rng, n):
    """Every pair has correlation 0.5. Column e is linear, and f is idle."""
    x = np.sqrt(0.5) * (rng.standard_normal((n, 1)) + rng.standard_normal((n, 6)))
    data = pd.DataFrame(x, columns=list("abcdef"))
    eta = np.sin(2 * data.a) + 0.3 * (data.b**2 - 1) + np.tanh(2 * data.c) / 2
    return data, (eta + 0.5 * (np.abs(data.d) - 0.8) + 0.5 * data.e).to_numpy()


@dataclass(frozen=True)
class Row:
    """Responses share x in batches of `batch`."""

    question: str
    case: str
    draw: Callable
    n: int
    count: int = 10_000
    batch: int = 500
    family: str = "gaussian"


def rows():
    for n, count, batch in (500, 10_000, 500), (20_000, 10_000, 500), (10**6, 1000, 100):
        for shape in CONFOUNDERS:
            for rho in 0.6, 0.95:
                draw = partial(one_confounder, shape, rho)
                # At a step each response's fit grows to its limit, which takes up to a second.
                own = min(count, 2000) if shape == "step" and n > 500 else count
                yield Row("x given z", f"{shape}, correlation {rho}", draw, n, own, batch)
    for sigma, n in (1, 500), (3, 500), (3, 20_000):
        draw = partial(skewed_confounder, sigma)
        yield Row("x given z", f"sine, correlation 0.95; given exp({sigma}z)", draw, n, 2000)
    for n in 1000, 20_000:
        yield Row("x given z", "three columns and a product", three_confounders, n, 2000, 250)
    draw = partial(one_confounder, "sine", 0.95, scale=0.5)
    yield Row("x given z", "binomial y; sine, correlation 0.95", draw, 2000, 2000, 100, "binomial")
    yield Row("Interaction", "two correlated curves", two_curves, 2000)
    yield Row("Interaction", "a curve by three arms", three_arms, 2000)
    for n in 500, 20_000:
        for family in "gaussian", "binomial":
            yield Row("A term", family, six_columns, n, 2000, 50, family)


def _pvalues(task):
    row, batch, k = task
    rng = generator("questions", row.case, row.n, batch)
    if row.draw is six_columns:
        return np.array([_terms(rng, row) for _ in range(k)]).T
    x, eta, options = row.draw(rng, row.n)
    y = outcomes(rng, eta, k, row.family)
    return rpkrr.distance_test(x, y, family=row.family, **options).pvalue[None]


def _terms(rng, row):
    data, eta = six_columns(rng, row.n)
    data["y"] = outcomes(rng, eta, 1, row.family)
    table = rpkrr.additive_model(data, "y", family=row.family).table
    return table["effect_pvalue"][5], table["linearity_pvalue"][4]


def lines(settings, chosen):
    for row in chosen:
        counts = batches(settings.replications(row.count), row.batch)
        found = np.hstack(list(settings.map(_pvalues, [(row, *one) for one in enumerate(counts)])))
        cases = [row.case] if len(found) == 1 else [f"idle, {row.case}", f"linear, {row.case}"]
        for case, p in zip(cases, found, strict=True):
            sizes = float(np.mean(p <= 0.05)), f"{np.mean(p <= 0.001):.4f}"
            yield [row.question, case, f"{row.n:,}", f"{len(p):,}", *sizes]


HEADER = ["Question", "Case", "n", "Replications", "At 0.05", "At 0.001"]


def run(settings):
    settings.report("questions", HEADER, lines(settings, rows()))
