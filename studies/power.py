"""The power under errors="iid": beside mgcv on the same data, and beside other sketches."""

import shutil

import numpy as np

import rpkrr
from rpkrr.datasets import beta_mixture, polynomial

from .common import batches, generator, mgcv

SHAPES = {
    "the paper's first, c = 0.02": lambda x: 0.02 * beta_mixture(x),
    "the paper's second, c = 0.03": lambda x: 0.03 * polynomial(x),
    "line, 0.2x": lambda x: 0.2 * x,
    "bump, 0.6 exp(−((x − 0.4)/0.015)²)": lambda x: 0.6 * np.exp(-(((x - 0.4) / 0.015) ** 2)),
    "oscillation, 0.16 sin(16πx)": lambda x: 0.16 * np.sin(16 * np.pi * x),
    "step, 0.14 past x = 0.7": lambda x: 0.14 * (x > 0.7),
    "no signal": lambda x: 0 * x,
}

_MGCV = """
forms <- if (args[1] == "1") c(y ~ s(a, bs = "cr"), y ~ s(a, bs = "cr", k = 40)) else
  c(y ~ s(a, b, c), y ~ te(a, b, c, k = 5))
for (form in forms) for (name in grep("^y.", names, value = TRUE)) {
  data$y <- data[[name]]
  cat(summary(bam(form, data = data))$s.table[1, "p-value"], "\\n")
}
"""


def _mgcv(x, y):
    table = dict(zip("abc", np.atleast_2d(x.T), strict=False))
    table |= {f"y{j}": column for j, column in enumerate(y.T)}
    return mgcv(_MGCV, table, x[0].size).reshape(2, -1)


def _beside_mgcv(task):
    name, batch, k = task
    rng = generator("mgcv", name, batch)
    x = rng.standard_normal((2048, 3)) if "second" in name else rng.random(2048)
    y = SHAPES[name](x)[:, None] + rng.standard_normal((2048, k))
    return np.vstack([rpkrr.distance_test(x, y, errors="iid").pvalue, _mgcv(x, y)])


def _apart(rng, n):
    x = rng.standard_normal(n)
    x[: n // 200] = rng.normal(8, 0.3, n // 200)
    return x, 0.75 * (x > 6)


def _apart_in_three(rng, n):
    x = rng.standard_normal((n, 3))
    x[: n // 200] = rng.normal(6, 0.3, (n // 200, 3))
    return x, 1.2 * (np.arange(n) < n // 200)


DESIGNS = {
    "the paper's first": lambda rng, n: (x := rng.random(n), 0.013 * beta_mixture(x)),
    "the paper's second": lambda rng, n: (x := rng.normal(size=(n, 3)), 0.02 * polynomial(x)),
    "lognormal x, sin 2x": lambda rng, n: (x := rng.lognormal(size=n), 0.09 * np.sin(2 * x)),
    "0.5% of rows apart": _apart,
    "the same, d = 3": _apart_in_three,
}


def _by_sketch(task):
    """The power on one draw of the design, from `theory.power`."""
    name, seed = task
    x, f = DESIGNS[name](generator("sketches", name, seed), 4096)
    size = rpkrr.kernel_ridge(x, f, sketch="nystrom").sketch_size
    variants = [(sketch, size) for sketch in ("auto", "nystrom", "gaussian", "sparse")]
    variants += [("nystrom", size // 2), ("nystrom", 2 * size)]
    return [
        size,
        *(rpkrr.theory.power(x, f, sketch=k, sketch_size=s, rng=seed) for k, s in variants),
    ]


def beside_sketches(settings):
    for name in DESIGNS:
        tasks = [(name, seed) for seed in range(settings.replications(10))]
        size, *powers = np.mean(list(settings.map(_by_sketch, tasks)), axis=0)
        yield [name, int(size), *powers]


def beside_mgcv(settings):
    for name in SHAPES:
        count = settings.replications(200 if "second" in name else 500)
        tasks = [(name, i, k) for i, k in enumerate(batches(count, 50))]
        yield [name, count, *(np.hstack(list(settings.map(_beside_mgcv, tasks))) <= 0.05).mean(1)]


def run(settings):
    header = ["Design", "s", "Default", "Nyström", "Gaussian", "Sparse", "Nyström, s/2", "2s"]
    settings.report("sketches", header, beside_sketches(settings))
    if not shutil.which("Rscript"):
        print("Rscript was not found, so the comparison with mgcv is skipped.")
        return
    header = ["Shape", "Data sets", "rpkrr, iid", "mgcv, default `s`", "mgcv, k = 40 or `te`"]
    settings.report("mgcv", header, beside_mgcv(settings))
