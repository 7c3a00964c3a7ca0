import mpmath
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from rpkrr import quadratic_form_sf


@pytest.mark.parametrize(
    "dfs, q, expected",
    [
        ([1, 1, 1], [1, 7, 20], [0.054213, 0.493555, 0.876027]),
        ([2, 2, 2], [2, 20, 60], [0.006435, 0.600208, 0.983897]),
        ([6, 4, 2], [10, 50, 120], [0.002697, 0.564753, 0.991229]),
    ],
)
def test_davies_1980(dfs, q, expected):
    assert_allclose(1 - quadratic_form_sf(q, [6, 3, 1], dfs), expected, atol=1e-4)


def test_far_tail():
    logs = quadratic_form_sf([200, 2000, 20_000], [6, 3, 1], 2, log=True)
    assert_allclose(logs, [-15.7911979654, -165.791197929, -1665.79119793], rtol=0, atol=1e-7)


@pytest.mark.parametrize("df", [0.3, 1, 2, 7, 300, 1e6])
def test_chi_square(df):
    p = np.array([0.999, 0.5, 1e-2, 1e-10, 1e-100, 1e-300])
    q = scipy.stats.chi2.isf(p, df)
    assert_allclose(quadratic_form_sf(3 * q, [3], df), scipy.stats.chi2.sf(q, df), rtol=1e-6)


@pytest.mark.parametrize("top, bottom", [(1, 1), (1, 30), (5, 2), (40, 10**8)])
def test_ratio(top, bottom):
    for f in (0.2, 1, 3, 30):
        p = quadratic_form_sf(0, [1 / top, -f / bottom], [top, bottom])
        assert p == pytest.approx(scipy.stats.f.sf(f, top, bottom), rel=1e-6, abs=0)


def test_mixed_signs_against_partial_fractions(rng):
    for _ in range(150):
        count = rng.integers(2, 25)
        w = rng.lognormal(0, rng.choice([0.3, 3]), count) * rng.choice([-1, 1, 1], count)
        w[0] = abs(w[0])
        q = w.max() * rng.choice([0, 0.1, 3, 30, 1300])
        with mpmath.workdps(200):
            a = [mpmath.mpf(value) for value in w]
            expected = mpmath.fsum(
                mpmath.exp(-q / (2 * u)) * mpmath.fprod(u / (u - v) for v in a if v != u)
                for u in a
                if u > 0
            )
        log = quadratic_form_sf(q, np.repeat(w, 2), log=True)
        assert log == pytest.approx(float(mpmath.log(expected)), rel=0, abs=1e-6)


def test_edges_of_the_support():
    assert quadratic_form_sf([-1, 0, np.inf, -np.inf], [1, 2]).tolist() == [1, 1, 0, 1]
    assert quadratic_form_sf([-1, 0, 1], [0]).tolist() == [1, 0, 0]
    assert quadratic_form_sf(0, [-1, -2]) == 0
    assert quadratic_form_sf(np.ones((2, 3)), [1]).shape == (2, 3)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((np.nan, [1]), "q has 1 missing"),
        ((1, [1, np.inf]), "weights has 1 missing"),
        ((1, []), "weights must be a non-empty"),
        ((1, [1j]), "weights must hold real"),
        (("1,5", [1]), "q must hold real"),
        ((1, [1, 2], [1]), "dfs must be a number or"),
        ((1, [1], 0), "dfs must be positive"),
        ((1, np.ma.array([1, 2], mask=[0, 1])), "weights has 1 missing"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quadratic_form_sf(*arguments)
