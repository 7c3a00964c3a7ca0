"""A rare way to hold some values gives what the usual way gives."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import rpkrr

N = 240

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def assert_same(result, expected):
    assert result.n == expected.n
    assert_allclose(result.log_pvalue, expected.log_pvalue, rtol=1e-7)


@pytest.mark.parametrize("unit", ["100ns", "5ns", "10us", "250ms", "15s"])
def test_a_unit_of_time_with_a_multiple(rng, unit):
    times = np.datetime64("2001-02-03", "s") + np.arange(N).astype("m8[15s]")
    fit = rpkrr.kernel_ridge(times, np.arange(N) + rng.normal(size=N))
    assert_allclose(fit.predict(times.astype(f"M8[{unit}]")), fit.predict(times))


@pytest.mark.parametrize("hold", [list, lambda v: pd.Series([(1, t) for t in v])])
def test_the_hour_that_the_clocks_repeat_is_two_labels(rng, hold):
    hours, (x, y) = np.arange(N) % 12, rng.normal(size=(2, N))
    start = datetime.datetime(2023, 10, 28, 20, tzinfo=datetime.UTC)
    zone = zoneinfo.ZoneInfo("Europe/Paris")
    times = [(start + datetime.timedelta(hours=int(h))).astimezone(zone) for h in hours]
    assert len(set(times)) == 11
    assert_same(
        *(rpkrr.distance_test(x, y, errors="cluster", groups=g) for g in (hold(times), hours))
    )


@pytest.mark.parametrize("shape", [(N,), (N, 2)])
def test_a_list_keeps_its_masks(rng, shape):
    x, y = np.ma.masked_less(rng.random(shape), 0.1), rng.normal(size=N)
    with pytest.raises(ValueError, match=f"x has {x.mask.sum()} missing"):
        rpkrr.distance_test(list(x), y)
    assert_same(*(rpkrr.distance_test(v, y, nan_policy="omit") for v in (list(x), x)))


@pytest.mark.parametrize("dtype", ["int64", "float64", "M8[s]", "str"])
def test_a_list_of_arrow_scalars(rng, dtype):
    values = rng.choice(list("abc"), N) if dtype == "str" else rng.integers(30, size=N)
    x, y = pa.array(values.astype(dtype), mask=np.arange(N) < 9), rng.normal(size=N)
    assert_same(*(rpkrr.distance_test(v, y, nan_policy="omit") for v in (list(x), x)))
    for held in [[item] for item in x], pd.Series(list(x), dtype=object):
        assert_same(*(rpkrr.distance_test(v, y, nan_policy="omit") for v in (held, x)))


def test_arrow_dictionaries_that_hold_null(rng):
    pieces, y = [[None, "p", "q"] * 40, [], ["r", "q", None] * 40], rng.normal(size=N)
    chunks = [pa.array(one, pa.string()).dictionary_encode("encode") for one in pieces]
    x = pa.chunked_array(chunks)
    assert_same(*(rpkrr.distance_test(v, y, nan_policy="omit") for v in (x, x.to_pylist())))


@pytest.mark.parametrize(
    "dtype, family", [(bool, "binomial"), (bool, "gaussian"), (int, "poisson")]
)
@pytest.mark.parametrize("layout", ["coo", "shuffled coo", "csr", "csc"])
def test_duplicate_entries_mean_what_toarray_says(rng, layout, dtype, family):
    x, counts = rng.random(N), rng.integers(3, size=N)
    rows = np.repeat(np.arange(N), counts)
    values, zeros = np.ones(len(rows), dtype), np.zeros_like(rows)
    if layout == "csr":
        y = scipy.sparse.csr_array((values, zeros, np.append(0, counts.cumsum())), (N, 1))
    elif layout == "csc":
        y = scipy.sparse.csc_array((values, rows, [0, len(rows)]), (N, 1))
    else:
        rows = rows if layout == "coo" else rng.permutation(rows)
        y = scipy.sparse.coo_array((values, (rows, zeros)), (N, 1))
    assert_same(*(rpkrr.distance_test(x, v, family=family) for v in (y, y.toarray())))
    assert y.nnz == len(rows)
