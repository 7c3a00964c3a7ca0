"""The error of the search's p-value, against plain simulation of the searches that calls make.

The error is given for the package's own normals, and as a mean and standard deviation over other
tables of normals.
"""

from unittest import mock

import numpy as np
import scipy.optimize

import rpkrr
from rpkrr._inference import overlap
from rpkrr._inference.search import Search
from rpkrr._runtime.workers import Workers

from .common import generator

LEVELS = 0.05, 0.005
BATCH, TABLES = 4096, 16

#: Rows, columns, the test, and its options.
CASES = {
    "one column": (1000, 1, rpkrr.distance_test, {}),
    "one column, n = 12": (12, 1, rpkrr.distance_test, {}),
    "linear null, known variance": (
        1000,
        1,
        rpkrr.distance_test,
        {"null": "linear", "noise_var": 1},
    ),
    '`"robust"`': (1000, 1, rpkrr.distance_test, {"errors": "robust"}),
    '`"gcv"`': (1000, 1, rpkrr.distance_test, {"lam": "gcv"}),
    "`adaptive_test`": (1000, 1, rpkrr.adaptive_test, {}),
    "three columns": (1000, 3, rpkrr.distance_test, {}),
    "ten columns": (2000, 10, rpkrr.distance_test, {}),
}


def _search_in(name):
    """The law and the selection rule of the search that this case's call makes."""
    n, columns, test, options = CASES[name]
    rng = generator("search", name)
    x, y = rng.standard_normal((n, columns)), rng.standard_normal(n)
    with mock.patch.object(Search, "adjust", autospec=True, side_effect=Search.adjust) as adjust:
        float(test(x, y, **options).pvalue)
    search = adjust.call_args.args[0]
    return search.law, search._selection


def _plain(law, selection, log_ps, batches, rng):
    """How often the search reaches each log p-value, in draws from the null law itself."""
    values, vectors = np.linalg.eigh(law.covariance)
    live = values > 1e-9 * values[-1]
    root = (vectors[:, live] * np.sqrt(values[live])).astype(np.float32)
    coefficients = law.coefficients.astype(np.float32)
    log_priors = np.log([one.prior for one in law.candidates])
    limits = np.array([law.quantiles(log_p + log_priors) for log_p in log_ps])
    unseen = (selection.dof if selection else law.dof) - root.shape[1]
    counts = np.zeros(len(log_ps))
    for _ in range(batches):
        normals = rng.standard_normal((root.shape[1], BATCH), np.float32)
        squares = (root @ normals) ** 2
        total = np.sum(normals**2, axis=0) + (rng.chisquare(unseen, BATCH) if unseen > 0 else 0)
        rejects = coefficients @ squares > limits[:, :, None] * (total / law.dof if law.dof else 1)
        if selection:
            rejects = rejects[:, None, selection.pick(squares, total), np.arange(BATCH)]
        counts += rejects.any(axis=1).sum(axis=1)
    return counts / (batches * BATCH)


def _with_other_normals(law, selection, log_ps, table):
    fresh = {
        "_KEY": (table, 1),
        "_kept_normals": overlap._draw_normals,
        "_chi_squares": overlap._chi_squares.__wrapped__,
    }
    with mock.patch.multiple(overlap, **fresh):
        return np.exp(Search(law, Workers(), selection).adjust(log_ps))


def _log_p_giving(search, level):
    return scipy.optimize.brentq(lambda log_p: search.adjust(log_p) - np.log(level), -20, 20)


def _row(task):
    name, batches = task
    law, selection = _search_in(name)
    search = Search(law, Workers(), selection)
    log_ps = np.array([_log_p_giving(search, level) for level in LEVELS])
    truth = _plain(law, selection, log_ps, batches, generator("plain", name))
    others = np.array([_with_other_normals(law, selection, log_ps, k) for k in range(TABLES)])
    row = [name, len(law.candidates), len(law.covariance)]
    for level, true, errors in zip(LEVELS, truth, (others / truth - 1).T, strict=True):
        plain_error = np.sqrt((1 - true) / (true * batches * BATCH))
        row.append(f"{level / true - 1:+.1%} ± {plain_error:.1%}")
        row.append(f"{errors.mean():+.1%}, {errors.std(ddof=1):.1%}")
    return row


def run(settings):
    header = ["Search", "Candidates", "Scores"]
    for level in LEVELS:
        header += [f"Error at {level}", "Other normals: mean, sd"]
    # The search in ten columns has hundreds of scores, which makes plain draws costly.
    tasks = [(name, settings.replications(256 if CASES[name][1] > 3 else 1024)) for name in CASES]
    settings.report("search", header, settings.map(_row, tasks))
