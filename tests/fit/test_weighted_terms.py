"""A row of weight k lays a model's terms as k rows do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


@pytest.mark.parametrize(
    "terms",
    [
        "arm + s(visits) + ti(visits, arm)",
        "arm + s(visits, by=arm)",
        "s(visits) + s(visits, by=year)",
        "s(visits, year, k=30)",
    ],
)
def test_means_with_counts_give_the_table_of_the_rows(rng, terms):
    """The rows are more than the pilot holds, and the cells are spread quite unlike them."""
    n = 12_000
    rows = pd.DataFrame({"visits": np.minimum(rng.geometric(0.2, n), 20)})
    rows["arm"] = rng.choice(["control", "new"], n, p=[0.8, 0.2])
    rows["year"] = 2020 + rng.binomial(4, 0.2, n)
    slope = 0.03 + 0.1 * (rows.arm == "new") + 0.02 * (rows.year - 2020)
    rows["y"] = rng.normal(slope * (rows.visits - 5))
    grouped = rows.groupby(["visits", "arm", "year"], as_index=False)
    cells = grouped.agg(y=("y", "mean"), n=("y", "size"))
    options = {"errors": "iid", "noise_var": 1}
    raw = rpkrr.gam(f"y ~ {terms}", rows, **options)
    counted = rpkrr.gam(f"y ~ {terms}", cells, weights="n", **options)
    assert_allclose(counted.table.effect_log_pvalue, raw.table.effect_log_pvalue, 0.03, 0.03)
    assert_allclose(counted.coef, raw.coef, atol=5e-4)


def test_the_unit_of_the_weights_changes_nothing(rng):
    data = pd.DataFrame(rng.lognormal(size=(300, 3)), columns=["a", "b", "w"])
    data["y"] = rng.normal(np.log(data.a) * np.log(data.b))
    small, large = (
        rpkrr.gam("y ~ s(a) + s(b) + ti(a, b)", data, weights=unit * data.w.to_numpy()).table
        for unit in (1e-6, 1e6)
    )
    assert_allclose(small.effect_log_pvalue, large.effect_log_pvalue, 1e-4)
