"""A sparse y gives the p-values of its dense copy, without ever being made dense."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._fit import estimation
from rpkrr._input import sparse
from rpkrr._sweep import survey

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")

#: From a response that is never seen to one that is never 0.
MEANS = np.array([0, 0.004, 0.02, 0.05, 0.1, 0.3, 1, 40])


def counts(rng, n, d):
    """Each response has a weak signal, so that the guard has work to do."""
    x, offset = rng.random((n, d)), rng.normal(size=n) / 2
    means = MEANS * np.exp(offset[:, None] + np.sin(6 * x[:, :1]) * 4 / np.sqrt(n * MEANS + 16))
    return x, offset, rng.poisson(means) * 1.0


def assert_same(result, expected):
    assert result.fit is None and result.n == expected.n
    assert (result.x_names, result.y_names) == (expected.x_names, expected.y_names)
    for field in "log_pvalue", "zscore", "statistic", "noise_var":
        assert_allclose(getattr(result, field), getattr(expected, field), rtol=1e-5, atol=1e-7)
    assert not np.isnan(result.pvalue[1:]).any()


CASES = {
    "gaussian": {},
    "gaussian, iid": {"errors": "iid"},
    "gaussian, linear": {"null": "linear", "covariates": True, "weights": True},
    "gaussian, offset": {"offset": True},
    "gaussian, given": {"given": True},
    "gaussian, cluster": {"errors": "cluster", "groups": True},
    "gaussian, many levels": {"covariates": "levels"},
    "poisson, many levels": {"family": "poisson", "offset": True, "covariates": "levels"},
    "binomial": {"family": "binomial"},
    "binomial, iid": {"family": "binomial", "errors": "iid"},
    "poisson": {"family": "poisson", "offset": True},
    "poisson, weights": {"family": "poisson", "offset": True, "weights": True},
    "poisson, one λ": {"family": "poisson", "offset": True, "lam": 1e-4},
    "poisson, iid": {"family": "poisson", "offset": True, "errors": "iid"},
    "poisson, hac": {"family": "poisson", "errors": "hac"},
    "poisson, covariates": {"family": "poisson", "offset": True, "covariates": True},
    "negative binomial": {"family": "negative_binomial", "offset": True},
}


@pytest.mark.parametrize("n, d", [(1500, 2), (20_000, 1)])
@pytest.mark.parametrize("case", CASES)
def test_every_option(rng, case, n, d):
    x, offset, y = counts(rng, n, d)
    rows = {"offset": offset, "weights": rng.uniform(0.5, 2, n), "groups": np.arange(n) % 60}
    rows |= {"covariates": rng.normal(size=n), "given": rng.normal(size=n)}
    options = {k: rows[k] if value is True else value for k, value in CASES[case].items()}
    if case.endswith("many levels"):
        options["covariates"] = pd.Categorical(rng.integers(n // 5, size=n) % 400)
    y = y > np.floor(MEANS) if case.startswith("binomial") else y
    result = rpkrr.distance_test(x, scipy.sparse.csr_array(y), sketch_size=20, **options)
    assert_same(result, rpkrr.distance_test(x, y, sketch_size=20, **options))


@pytest.mark.parametrize("held, y_gap", [(0, 0), (sparse.HELD_ENTRIES, 0), (0, np.nan)])
@pytest.mark.parametrize(
    "family, layout, errors",
    [
        *itertools.product(["gaussian", "poisson"], ["csr", "csc", "coo"], ["iid"]),
        ("poisson", "csc", "auto"),
    ],
)
def test_batches_and_gaps(rng, monkeypatch, family, layout, errors, held, y_gap):
    x, _, y = counts(rng, 20_000, 1)
    x[::9], y[5, 3], x[17_000:] = np.nan, y_gap, np.nan
    expected = rpkrr.adaptive_test(x, y, family=family, errors=errors, nan_policy="omit")
    monkeypatch.setattr(estimation, "SPARSE_RESPONSES", 3)
    monkeypatch.setattr(survey, "DENSE_CELLS", 2 * survey.PILOT_ROWS)
    for module in sparse, survey:
        monkeypatch.setattr(module, "HELD_ENTRIES", held)
    matrix = scipy.sparse.coo_matrix(y).asformat(layout)
    result = rpkrr.adaptive_test(x, matrix, family=family, errors=errors, nan_policy="omit")
    assert_same(result, expected)
    assert np.isnan(result.pvalue[0])


@pytest.mark.parametrize("family, null", [("poisson", np.sin), ("gaussian", "linear")])
def test_other_nulls_when_the_pilot_is_read_by_batches(rng, monkeypatch, family, null):
    x, _, y = counts(rng, 9000, 1)
    monkeypatch.setattr(survey, "HELD_ENTRIES", 0)
    options = {"family": family, "null": null}
    result = rpkrr.distance_test(x, scipy.sparse.csr_array(y), **options)
    assert_same(result, rpkrr.distance_test(x, y, **options))


def test_the_result_prints_and_pickles_but_has_no_curve(rng):
    x, offset, y = counts(rng, 500, 2)
    matrix = scipy.sparse.csr_array(y[:, 3:])
    result = pickle.loads(pickle.dumps(rpkrr.distance_test(x, matrix, family="poisson")))
    assert "Distance test of y[0]" in repr(result) and "n = 500" in result._repr_html_()
    assert result.to_frame()["response"].tolist() == [f"y[{j}]" for j in range(5)]
    for draw in rpkrr.plot.curve, rpkrr.plot.evidence:
        with pytest.raises(ValueError, match="sparse y keeps no fit"):
            draw(result)
    with pytest.raises(TypeError, match="y is a sparse matrix"):
        rpkrr.kernel_ridge(x, matrix)
    with pytest.raises(ValueError, match=r"y column 0 reaches -\d"):
        rpkrr.distance_test(x, -matrix, family="poisson", offset=offset)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_size_and_memory_under_iid(rng, family):
    n, k, stored = 20_000, 2000, 400_000
    x, depth = rng.random(n), rng.lognormal(size=n) if family == "poisson" else np.ones(n)
    cells = rng.choice(n, stored, p=depth / depth.sum()), rng.integers(k, size=stored)
    y = scipy.sparse.csr_array((np.ones(stored), cells), (n, k))
    offset = np.log(depth) if family == "poisson" else None
    tracemalloc.start()
    try:
        pvalues = rpkrr.distance_test(x, y, family=family, offset=offset, errors="iid").pvalue
        assert tracemalloc.get_traced_memory()[1] < 8 * n * k / 3
    finally:
        tracemalloc.stop()
    assert abs(np.mean(pvalues < 0.05) - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / k)
