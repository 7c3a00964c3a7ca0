"""Tables whose rows a join or a resample has repeated, beside the same rows once each."""

import itertools

import numpy as np
import pandas as pd

import rpkrr

from .common import generator, shares_below

ROWS = 1000
#: How often each row occurs.
COPIES = {
    "Once": lambda rng: np.ones(ROWS, int),
    "A resample": lambda rng: rng.multinomial(ROWS, np.full(ROWS, 1 / ROWS)),
    "8 times": lambda rng: np.full(ROWS, 8),
    "1 to 39 times": lambda rng: rng.integers(1, 40, ROWS),
    "20 rows 50 times": lambda rng: np.where(np.arange(ROWS) < 20, 50, 1),
    "Zipf's law, to 300": lambda rng: np.minimum(rng.zipf(2, ROWS), 300),
    "One row 1,000 times": lambda rng: np.where(np.arange(ROWS) < 1, 1000, 1),
}


def one_table(task):
    """The p-values of an idle column and of a weak one, the fit's df, and its error in η."""
    name, family, _ = task
    rng = generator("repeats", *task)
    z = rng.random(ROWS)
    data = pd.DataFrame({"z": z, "idle": rng.normal(z, 0.3), "weak": rng.random(ROWS)})
    eta = np.sin(6 * z) + 0.35 * np.cos(6 * data.weak)
    if family == "gaussian":
        data["y"] = rng.normal(eta, 2.0)
    else:
        data["y"] = 1 * (rng.logistic(size=ROWS) < eta)
    joined = data.loc[data.index.repeat(COPIES[name](rng))]
    fit = rpkrr.additive_model(joined, "y", family=family)
    error = np.sqrt(np.mean((fit.predict(data, scale="link") - eta) ** 2))
    return *fit.table.effect_pvalue[1:], fit.df, error


def _lines(settings):
    for family, name in itertools.product(["gaussian", "binomial"], COPIES):
        tasks = [(name, family, j) for j in range(settings.replications(500))]
        idle, weak, df, error = np.array(list(settings.map(one_table, tasks))).T
        rates = *shares_below(idle, 0.05), *shares_below(weak, 0.05)
        yield [family, name, *rates, f"{df.mean():.1f}", f"{error.mean():.2f}"]


def run(settings):
    header = ["Family", "Copies", "Size", "Power", "df", "Error"]
    settings.report("repeats", header, _lines(settings))
