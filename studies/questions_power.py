"""The power of the tests of link, adjustment, interaction and terms, beside mgcv on the same data.

mgcv's bases are large enough to hold its size, which the rows without a signal show. It takes the
family's variance as given, so rpkrr runs with errors="iid".
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import rpkrr

from . import questions
from .common import batches, generator, mgcv

N = 1000
IID = {"errors": "iid"}

_MGCV = """
for (name in grep("^y.", names, value = TRUE)) {
  data$y <- data[[name]]
  fit <- bam(as.formula(args[1]), family = args[2], data = data, discrete = TRUE)
  table <- summary(fit)$s.table
  cat(table[grep(args[3], rownames(table)), "p-value"], "\\n")
}
"""


@dataclass(frozen=True)
class Question:
    """`draw` gives a table and the null's η, and `test` our p-values. `signals` add to η."""

    draw: Callable
    test: Callable
    family: str
    formula: str
    term: str
    signals: dict[str, Callable]


def _link(rng):
    x = rng.standard_normal(N)
    return pd.DataFrame({"x": x}), x


def _given(rng):
    x, eta, options = questions.one_confounder("sine", 0.6, rng, N)
    return pd.DataFrame({"x": x, "z": options["given"]}), eta


def _curves(rng):
    x, eta, _ = questions.two_curves(rng, N)
    return pd.DataFrame(x, columns=["a", "b"]), eta


def _term(data, y):
    fits = [rpkrr.additive_model(data.assign(y=one), "y", **IID) for one in y.T]
    return [fit.table["effect_pvalue"][5] for fit in fits]


QUESTIONS = {
    "Linear on the link's scale": Question(
        _link,
        lambda t, y: rpkrr.distance_test(t.x, y, family="binomial", null="linear", **IID).pvalue,
        "binomial",
        # Without its null space, the smooth is what x has beyond its line.
        'y ~ x + s(x, bs = "tp", m = c(2, 0))',
        "x",
        {
            "0.18x²": lambda t: 0.18 * t.x**2,
            "0.35 sin 2x": lambda t: 0.35 * np.sin(2 * t.x),
            "0.35 sin 5x": lambda t: 0.35 * np.sin(5 * t.x),
        },
    ),
    "x given z": Question(
        _given,
        lambda t, y: rpkrr.distance_test(t.x, y, given=t.z, **IID).pvalue,
        "gaussian",
        'y ~ s(x, bs = "cr") + s(z, bs = "cr", k = 40)',
        "x",
        {
            "0.1x": lambda t: 0.1 * t.x,
            "0.07x²": lambda t: 0.07 * t.x**2,
            "0.16 sin 3x": lambda t: 0.16 * np.sin(3 * t.x),
        },
    ),
    "Interaction": Question(
        _curves,
        lambda t, y: rpkrr.distance_test(t, y, null="additive", **IID).pvalue,
        "gaussian",
        'y ~ s(a, bs = "cr", k = 40) + s(b, bs = "cr", k = 20) + ti(a, b)',
        "ti",
        {
            "0.18ab": lambda t: 0.18 * t.a * t.b,
            "0.25 sin a sin 2b": lambda t: 0.25 * np.sin(t.a) * np.sin(2 * t.b),
            "0.25 cos 2a cos 2b": lambda t: 0.25 * np.cos(2 * t.a) * np.cos(2 * t.b),
        },
    ),
    "A term": Question(
        lambda rng: questions.six_columns(rng, N),
        _term,
        "gaussian",
        "y ~ "
        + " + ".join(
            f's({name}, bs = "cr", k = {k})'
            for name, k in zip("abcdef", [20] + [10] * 5, strict=True)
        ),
        "f",
        {
            "0.11f": lambda t: 0.11 * t.f,
            "0.07f²": lambda t: 0.07 * t.f**2,
            "0.16 sin 3f": lambda t: 0.16 * np.sin(3 * t.f),
        },
    ),
}


def _both(task):
    name, signal, batch, k = task
    question, rng = QUESTIONS[name], generator("questions' power", name, signal, batch)
    data, eta = question.draw(rng)
    if signal in question.signals:
        eta = eta + question.signals[signal](data).to_numpy()
    y = questions.outcomes(rng, eta, k, question.family)
    table = {column: data[column] for column in data} | {f"y{j}": one for j, one in enumerate(y.T)}
    theirs = mgcv(_MGCV, table, question.formula, question.family, question.term)
    return np.array([question.test(data, y), theirs])


def lines(settings, names=QUESTIONS):
    for name in names:
        for signal in ["none", *QUESTIONS[name].signals]:
            counts = batches(settings.replications(200), 100)
            tasks = [(name, signal, *one) for one in enumerate(counts)]
            rates = (np.hstack(list(settings.map(_both, tasks))) <= 0.05).mean(axis=1)
            yield [name, signal, sum(counts), *rates]


HEADER = ["Question", "Signal", "Data sets", "rpkrr, iid", "mgcv"]


def run(settings):
    if not shutil.which("Rscript"):
        print("Rscript was not found, so the comparison with mgcv is skipped.")
        return
    settings.report("questions_power", HEADER, lines(settings))
