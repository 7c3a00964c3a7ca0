"""Nothing jumps where the route changes with the number of rows, levels or responses."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from analyses import assert_same_pvalues

import rpkrr
from rpkrr._fit import estimation
from rpkrr._inference.error_models import tested_response
from rpkrr._sweep.survey import PILOT_ROWS
from rpkrr._terms.elimination import MOST_DUMMIES

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


@pytest.mark.parametrize("n", [PILOT_ROWS, PILOT_ROWS + 1, 3 * PILOT_ROWS])
def test_a_coefficient_that_one_row_carries_has_that_rows_error(rng, n):
    x, y, lone = rng.random(n), rng.normal(size=n), np.arange(n) == n // 3
    fit = rpkrr.kernel_ridge(x, y, covariates=1.0 * lone, errors="robust")
    assert fit.coef_stderr[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("levels", [MOST_DUMMIES, MOST_DUMMIES + 1])
def test_a_column_that_levels_determine_spoils_no_coefficient(rng, levels):
    firm = np.arange(6 * levels) // 6
    data = pd.DataFrame(rng.normal(size=(len(firm), 3)), columns=["x", "a", "b"])
    data = data.assign(firm=pd.Categorical(firm), age=rng.normal(size=levels)[firm])
    data["y"] = 2 * data.a - data.b + rng.normal(size=len(firm)) / 5
    fit = rpkrr.additive_model(data, "y", covariates=["a", "b", "firm"])
    assert fit.coef[:2] == pytest.approx([2, -1], abs=0.05)
    assert fit.table.set_index("column").note["age"] == "the other terms determine it"


def test_the_law_of_few_clusters_meets_that_of_many(rng, monkeypatch):
    groups = np.arange(1280) % tested_response.PAIRED
    x = rng.normal(size=1280)
    y = np.outer(np.sin(2 * x), np.linspace(0, 0.2, 12)) + rng.normal(size=(1280, 12))
    few = rpkrr.distance_test(x, y, errors="cluster", groups=groups).log_pvalue
    monkeypatch.setattr(tested_response, "PAIRED", tested_response.PAIRED - 1)
    assert_same_pvalues(
        rpkrr.distance_test(x, y, errors="cluster", groups=groups).log_pvalue, few, 0.2
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_batches_of_sparse_responses_agree(rng, monkeypatch, family):
    x = rng.random(400)
    y = scipy.sparse.csr_array(rng.poisson(np.exp(np.outer(x, np.linspace(0, 1, 9)) - 1)))
    together = rpkrr.distance_test(x, y, family=family).log_pvalue
    monkeypatch.setattr(estimation, "SPARSE_RESPONSES", 4)
    assert_same_pvalues(rpkrr.distance_test(x, y, family=family).log_pvalue, together)


def test_many_responses_share_a_tail_that_is_each_ones_own(rng):
    x = rng.random(300)
    y = np.outer(x, np.linspace(0, 3, 100)) + rng.normal(size=(300, 100))
    some = rpkrr.distance_test(x, y[:, ::10], errors="iid").log_pvalue
    assert_same_pvalues(rpkrr.distance_test(x, y, errors="iid").log_pvalue[::10], some)


def test_fifty_cycles_are_found_by_every_route(rng):
    x = rng.random(2500)
    y = rng.poisson(np.exp(0.8 * np.cos(100 * np.pi * x)))
    found = [
        rpkrr.distance_test(x, y, family="poisson").log_pvalue,
        rpkrr.distance_test(x, scipy.sparse.csr_array(y[:, None]), family="poisson").log_pvalue[0],
        rpkrr.additive_model(pd.DataFrame({"x": x, "y": y}), "y", family="poisson").table[
            "effect_log_pvalue"
        ][0],
    ]
    assert found[0] < -50 and found == pytest.approx([found[0]] * 3, rel=1e-3)
