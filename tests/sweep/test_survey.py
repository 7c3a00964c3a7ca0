"""The survey agrees with plain NumPy on the complete rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import rpkrr
from rpkrr._input.groups import MAX_GROUPS
from rpkrr._input.opening import open_rows
from rpkrr._input.rows import concatenate
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import PILOT_ROWS, pilot_positions, survey


def surveyed(arguments, nan_policy="raise", **options):
    """The survey, and all the rows as later passes read them."""
    with start_workers(2) as workers:
        seen = survey(open_rows(arguments, workers, **options), nan_policy)
        blocks = seen.rows.reduce(lambda part: list(part.blocks()), concatenate, "")
    return seen, {k: np.concatenate([block.values[k] for block in blocks]) for k in arguments}


@pytest.mark.parametrize("n", [50, 70_000])
@pytest.mark.parametrize("gaps", [False, True])
def test_survey(rng, n, gaps):
    x, weights = rng.normal(size=(n, 3)), rng.uniform(1, 2, n)
    level, group = 2 * rng.integers(5, size=n), rng.integers(-20, 900, size=n) * 7
    if gaps:
        x[rng.integers(n, size=n // 10), 1] = np.nan
        weights[level == 4] = 0
    kept = np.isfinite(x).all(axis=1) & (weights > 0)
    covariates = pd.Categorical.from_codes(level, list("abcdefghij"))
    arguments = {"x": x, "covariates": covariates, "groups": group, "weights": weights}
    seen, read = surveyed(arguments, "omit")

    _, levels, counts = np.unique(level[kept], return_inverse=True, return_counts=True)
    clusters = np.unique(group[kept], return_inverse=True)[1]
    expected = {"x": x[kept], "covariates": levels, "groups": clusters, "weights": weights[kept]}
    assert (seen.n, seen.clusters[0]) == (kept.sum(), clusters.max() + 1)
    assert_array_equal(seen.level_counts["covariates"][0], counts)
    for name, values in expected.items():
        values = values.reshape(seen.n, -1)
        assert_array_equal(read[name], values)
        assert_array_equal(seen.ranges[name], [values.min(axis=0), values.max(axis=0)])
        assert_array_equal(seen.pilot.values[name], values[seen.pilot.positions])


def test_many_clusters_are_merged_whole(rng):
    group = rng.integers(30_000, size=100_000)
    seen, read = surveyed({"x": rng.random(len(group)), "groups": group})
    merged = read["groups"][:, 0].astype(int)
    assert 0.99 * MAX_GROUPS < seen.clusters[0] <= MAX_GROUPS
    assert len(set(zip(group, merged, strict=True))) == len(set(group))


@pytest.mark.parametrize("n", [PILOT_ROWS + 1, 2**20 + 1, 2**31 + 5, 10**12])
def test_pilot_positions_where_the_default_integer_has_32_bits(monkeypatch, n):
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda *ends, dtype=np.int32: arange(*ends, dtype=dtype))
    positions = pilot_positions(n)
    assert len(positions) == PILOT_ROWS and (np.diff(positions) > 0).all()
    assert 0 <= positions[0] < n / 2000 and n - n / 2000 - 4 < positions[-1] < n


@pytest.mark.parametrize("function", [rpkrr.distance_test, rpkrr.adaptive_test])
def test_rows_of_weight_zero_are_dropped_whatever_they_hold(rng, function):
    x, y, weights = rng.random(300), rng.normal(size=300), rng.uniform(0.9, 1.1, 300)
    weights[:100], x[:50], y[50:60] = 0, 1e9, np.nan
    result = function(x, y, weights=weights)
    expected = function(x[100:], y[100:], weights=weights[100:])
    assert (result.n, result.pvalue) == (200, pytest.approx(expected.pvalue))
    with pytest.raises(ValueError, match="weights must be positive or 0"):
        function(x[100:], y[100:], weights=weights[100:] - 1)


def test_labels_in_x_and_given_beside_an_offset(rng):
    n, levels = 50_000, 20_000
    x = pd.DataFrame({"dose": rng.random(n), "arm": rng.choice(["b", "a"], n)})
    given = pd.Series(pd.Categorical.from_codes(rng.integers(levels, size=n), range(levels)))
    arguments = {"x": x, "given": given, "offset": rng.normal(size=n)}
    seen, read = surveyed(arguments, categorical=["x", "given"])
    assert seen.rows.encodings["x"].labelled == [1]
    assert_array_equal(read["x"], np.c_[x.dose, x.arm == "b"])
    held = np.array(seen.rows.encodings["given"].codes[0].levels)
    assert_array_equal(held[read["given"][:, 0].astype(int)], given)
    assert_array_equal(seen.level_counts["given"][0], np.unique(given, return_counts=True)[1])
    with pytest.raises(ValueError, match="exposure must be one column"):
        surveyed({"x": x.dose, "offset": np.ones((n, 2))}, aliases={"offset": "exposure"})
