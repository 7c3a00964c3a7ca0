"""Under the defaults, units do not matter; and any small data set gives a p-value or an error."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
seeds = st.integers(0, 1000)
scales = st.builds(
    lambda power, sign: sign * 10.0**power, st.floats(-8, 8), st.sampled_from([1, -1])
)
shifts = st.floats(-1e4, 1e4)
nulls = st.sampled_from(["constant", "linear", rpkrr.Polynomial(2)])
errors = st.sampled_from(["iid", "robust", "hac"])


def draw(seed, d, n=200):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(n, d)), rng.normal(size=(n, 2))
    return x, 0.3 * np.sin(3 * x[:, 0]) + z[:, 0] + rng.normal(size=n), z


@settings(max_examples=30)
@given(
    seeds,
    st.sampled_from([1, 3]),
    nulls,
    errors,
    st.tuples(*[scales] * 3),
    st.tuples(*[shifts] * 3),
)
@example(0, 1, "constant", "iid", (1.0, 1e8, 1.0), (0.0, 0.0, 0.0))
@example(0, 1, "constant", "iid", (1.0, 1e-8, 1.0), (0.0, 0.0, 0.0))
def test_shifting_and_rescaling_any_column(seed, d, null, errors, scale, shift):
    x, y, z = draw(seed, d)
    tests = [rpkrr.distance_test, rpkrr.adaptive_test][: 2 if d == 1 else 1]
    before = [test(x, y, covariates=z, null=null, errors=errors).pvalue for test in tests]
    for column, a, b in zip((x[:, 0], y, z[:, 1]), scale, shift, strict=True):
        column[:] = a * (column + b)
    after = [test(x, y, covariates=z, null=null, errors=errors).pvalue for test in tests]
    assert after == pytest.approx(before, rel=1e-5)


@given(seeds, scales, shifts)
def test_fit_follows_the_units(seed, scale, shift):
    x, y, _ = draw(seed, 1)
    before = rpkrr.kernel_ridge(x, y).predict(x)
    moved = scale * (x + shift)
    after = rpkrr.kernel_ridge(moved, scale * (y + shift)).predict(moved)
    assert after / scale - shift == pytest.approx(before, abs=1e-6)


@given(seeds, scales)
def test_weights_matter_only_in_ratio(seed, scale):
    x, y, z = draw(seed, 1)
    w = 1 + z[:, 1] ** 2
    for test in rpkrr.distance_test, rpkrr.adaptive_test:
        before = test(x, y, weights=w).pvalue
        assert test(x, y, weights=w * abs(scale)).pvalue == pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize("test", [rpkrr.distance_test, rpkrr.adaptive_test])
@pytest.mark.parametrize("n", [300, 20_000])
def test_large_offsets_and_timestamps(rng, test, n):
    x, y, z = rng.integers(10**4, size=n), rng.normal(size=n), rng.integers(50, size=n)
    expected = test(x, y, covariates=z).pvalue
    assert test(x, y + 1e9, covariates=z).pvalue == pytest.approx(expected, rel=1e-4)
    for moved in x + 10**18, (x + 10**18).astype("M8[ns]"), x.astype("m8[h]"), x * 1e12 + 1e18:
        assert test(moved, y, covariates=z + 10**18).pvalue == pytest.approx(expected, rel=1e-4)


values = st.sampled_from([0.0, 1.0, -1.0, 1e-9, 1e9]) | st.floats(-100, 100, width=16)


@settings(max_examples=250)
@given(
    arrays(
        float, st.tuples(st.integers(1, 12), st.integers(2, 3)), elements=values, fill=st.nothing()
    ),
    nulls | st.just("zero"),
    errors,
    st.sampled_from(["auto", "sparse", "gaussian", "exact"]),
    st.sampled_from(["scan", "gcv", "rate", None]),
)
def test_never_a_crash_or_a_nan(table, null, errors, sketch, lam):
    test, extra = (rpkrr.distance_test, {"lam": lam}) if lam else (rpkrr.adaptive_test, {})
    x, y = table[:, 1:], table[:, 0]
    try:
        result = test(x, y, null=null, errors=errors, sketch=sketch, **extra)
    except ValueError as error:
        assert str(error).startswith(("x ", "y ", "nothing is left", "a Sobolev kernel"))
    else:
        assert 0 <= result.pvalue <= 1
        assert np.isfinite([result.log_pvalue, result.zscore, *result.fit.standard_error(x)]).all()
