"""The default call's power on skewed x and in many columns, beside its main kernel alone."""

import numpy as np

import rpkrr
from rpkrr.datasets import polynomial

from .common import batches, generator


def _skewed(sigma):
    def draw(rng):
        z = rng.standard_normal(5000)
        return np.exp(sigma * z) if sigma else z, 0.08 * np.sin(2 * z)

    return draw


def _in_columns(n, d, mean):
    def draw(rng):
        x = rng.standard_normal((n, d))
        return x, mean(x)

    return draw


CASES = {
    "0.08 sin 2z; x = z, n = 5,000": _skewed(0),
    **{f"the same; x = exp({sigma}z)": _skewed(sigma) for sigma in (1, 2, 3)},
    **{
        f"0.11 sin 3x₁ among {d} columns, n = 5,000": _in_columns(
            5000, d, lambda x: 0.11 * np.sin(3 * x[:, 0])
        )
        for d in (10, 20)
    },
    "the paper's second, c = 0.03, n = 2,048": _in_columns(2048, 3, lambda x: 0.03 * polynomial(x)),
    **{
        f"{size} sin {k}x₁ sin {k}x₂ sin {k}x₃, n = 2,048": _in_columns(
            2048, 3, lambda x, k=k, size=size: size * np.sin(k * x).prod(axis=1)
        )
        for size, k in [(0.3, 1), (0.45, 2)]
    },
    "no signal, 20 columns, n = 5,000": _in_columns(5000, 20, lambda x: 0 * x[:, 0]),
}


def _pvalues(task):
    name, batch, k = task
    rng = generator("components", name, batch)
    x, mean = CASES[name](rng)
    y = mean[:, None] + rng.standard_normal((len(x), k))
    return np.array(
        [rpkrr.distance_test(x, y, sketch=one, errors="iid").pvalue for one in ("auto", "nystrom")]
    )


def run(settings):
    def rows():
        for name in CASES:
            tasks = [(name, *one) for one in enumerate(batches(settings.replications(2000), 400))]
            yield [name, *(np.hstack(list(settings.map(_pvalues, tasks))) <= 0.05).mean(axis=1)]

    settings.report("components", ["Signal", "Default", "One kernel"], rows())
