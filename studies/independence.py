"""The size and power of `independence_test`, under curved and interacting confounders."""

import numpy as np
import pandas as pd

import rpkrr

from .common import generator, shares_below


def _pvalue(task):
    n, count, mixed, signal, _ = task
    rng = generator("independence", *task)
    z = rng.standard_normal((n, count))
    shared = np.sin(2 * z).sum(axis=1) / max(count, 1) ** 0.5 + (
        z[:, 0] * z[:, 1] / 2 if count > 1 else 0
    )
    spread = np.exp(z[:, :1].sum(axis=1) / 3)
    first, second = rng.exponential(size=(2, n)) - 1
    x, y = shared + spread * first, shared + spread * (second + signal * first * 7 / n**0.5)
    given = pd.DataFrame(z) if count else None
    if mixed:
        y = pd.Categorical(np.digitize(y, [-0.5, 0.5]))
    return rpkrr.independence_test(x, y, given).pvalue


def _line(settings, n, count, mixed, replications):
    found = [
        np.array(
            list(
                settings.map(
                    _pvalue,
                    [(n, count, mixed, signal, j) for j in range(settings.replications(reps))],
                )
            )
        )
        for signal, reps in ((0, replications), (1, 20))
    ]
    return [
        f"{n:,}",
        count,
        "levels" if mixed else "numbers",
        len(found[0]),
        *shares_below(found[0], 0.05),
        *shares_below(found[1], 0.05),
    ]


def run(settings):
    cases = [
        (500, count, mixed, 400)
        for count, mixed in ((0, False), (1, False), (2, False), (2, True), (5, False))
    ]
    cases += [
        (10_000, 0, False, 200),
        (10_000, 1, True, 200),
        (10_000, 3, False, 100),
        (10_000, 5, False, 60),
    ]
    header = ["n", "Columns given", "y", "Replications", "Size", "Power"]
    settings.report("independence", header, (_line(settings, *case) for case in cases))
