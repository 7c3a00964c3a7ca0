"""The calibration of the search: how often pure noise gets a small p-value.

Each case has one design, and its responses are independent, so the standard errors are binomial.
"""

import numpy as np

import rpkrr

from .common import batches, generator

LEVELS = 0.05, 0.005
BATCH = 2000

#: Rows, columns, the test, its options beside errors="iid", and the number of responses.
CASES = {
    "one column": (1000, 1, rpkrr.distance_test, {}, 400_000),
    "one column, n = 12": (12, 1, rpkrr.distance_test, {}, 400_000),
    "linear null, known variance": (
        1000,
        1,
        rpkrr.distance_test,
        {"null": "linear", "noise_var": 1},
        400_000,
    ),
    # Each response has a null law of its own here, which makes it costly.
    '`"robust"`': (1000, 1, rpkrr.distance_test, {"errors": "robust"}, 40_000),
    '`"gcv"`': (1000, 1, rpkrr.distance_test, {"lam": "gcv"}, 400_000),
    "`adaptive_test`": (1000, 1, rpkrr.adaptive_test, {}, 400_000),
    "three columns": (1000, 3, rpkrr.distance_test, {}, 400_000),
    "ten columns": (2000, 10, rpkrr.distance_test, {}, 100_000),
}


def _pvalues(task):
    name, batch, k = task
    n, columns, test, options, _ = CASES[name]
    x = generator("search", name).standard_normal((n, columns))
    y = generator("search", name, batch).standard_normal((n, k))
    return test(x, y, **({"errors": "iid"} | options)).pvalue


def _line(settings, name):
    sizes = batches(settings.replications(CASES[name][-1]), BATCH)
    p = np.hstack(list(settings.map(_pvalues, [(name, *one) for one in enumerate(sizes)])))
    shares = [np.mean(p < level) for level in LEVELS]
    cells = [f"{share:.5f} ± {np.sqrt(share * (1 - share) / len(p)):.5f}" for share in shares]
    return [name, CASES[name][3].get("errors", "iid"), f"{len(p):,}", *cells]


def run(settings):
    header = ["Search", "`errors`", "Responses", *(f"Below {level}" for level in LEVELS)]
    settings.report("search", header, (_line(settings, name) for name in CASES))
