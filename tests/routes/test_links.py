"""Tweedie's family and the further links give one answer in every function and container."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from analyses import ERRORS, assert_same_pvalues

import rpkrr

DRAWS = {
    ("gaussian", "log"): lambda rng, eta: rng.normal(np.exp(eta)),
    ("binomial", "probit"): lambda rng, eta: 1.0 * (rng.normal(eta) > 0),
    ("binomial", "cloglog"): lambda rng, eta: 1.0 * (rng.exponential(np.exp(-eta)) < 1),
    ("tweedie", None): lambda rng, eta: rng.gamma(
        rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2
    ),
}


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("family, link", DRAWS)
def test_equal_answers_and_power(rng, family, link, errors):
    data = pd.DataFrame({"x": rng.random(600)})
    data["y"] = DRAWS[family, link](rng, np.sin(6 * data.x.values))
    groups = np.arange(600) % 40 if errors == "cluster" else None
    options, lazy = (
        {"family": family, "link": link, "errors": errors, "groups": groups},
        dd.from_pandas(data, 2),
    )
    pairs = (data.x, data.y), (lazy.x, lazy.y), (data.x, scipy.sparse.csr_array(data[["y"]]))
    found = [
        np.ravel(rpkrr.distance_test(*pair, null="linear", **options).log_pvalue)[0]
        for pair in pairs
    ]
    tables = rpkrr.screen(data, "y", **options), rpkrr.gam("y ~ s(x)", data, **options).table
    found += [table.linearity_log_pvalue[0] for table in tables]
    assert_same_pvalues(found, found[0], 1e-2)
    assert max(found[0], rpkrr.adaptive_test(data.x, data.y, **options).log_pvalue) < np.log(1e-3)
