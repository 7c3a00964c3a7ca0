"""What users really bring gives the clean result, or an error naming the argument and cause."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rpkrr

N = 120
TESTS = [rpkrr.distance_test, rpkrr.adaptive_test]
MODELS = [*TESTS, rpkrr.kernel_ridge]
# Every function of x and y, reduced to a number or an array that depends on all the rows.
PAIRED = {
    "distance": lambda x, y, **k: rpkrr.distance_test(x, y, **k).pvalue,
    "adaptive": lambda x, y, **k: rpkrr.adaptive_test(x, y, **k).pvalue,
    "ridge": lambda x, y, **k: rpkrr.kernel_ridge(x, y, **k).predict([3.0]),
    "gram": lambda x, y, **k: rpkrr.sketch_gram(x, y, **k).SKy,
}
EVERY = PAIRED | {
    "power": lambda x, y, **k: rpkrr.theory.power(x, y, lam="rate", **k),
    "separation": lambda x, y, **k: rpkrr.theory.separation(x, **k),
    "eigen_tail": lambda x, y, **k: rpkrr.theory.eigen_tail(x, 1e-3, **k).tail_sum,
    "satisfiability": lambda x, y, **k: (
        rpkrr.theory.satisfiability(x, "gaussian", 1e-3, **k).constant
    ),
}


@pytest.fixture
def xy(rng):
    """Whole numbers, which every dtype holds exactly."""
    return rng.integers(100, size=N) * 1.0, rng.normal(100, 20, N).round()


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


@pytest.mark.parametrize("name", EVERY)
def test_any_layout_and_dtype(xy, tmp_path, name):
    def mapped(a):
        path = tmp_path / f"{a.sum()}.npy"
        np.save(path, a)
        return np.load(path, mmap_mode="r")

    forms = [
        read_only, mapped, np.ndarray.tolist, np.ma.array, pd.Series,
        lambda a: np.repeat(a, 3)[::3], lambda a: a[::-1].copy()[::-1],
        lambda a: np.frombuffer(b" " + a.tobytes(), offset=1),
        *(lambda a, t=t: a.astype(t) for t in (">f8", "f4", "f2", "i8", ">i2", "u1", "g", object)),
    ]  # fmt: skip
    expected = EVERY[name](*xy)
    for form in forms:
        assert_allclose(EVERY[name](*map(form, xy)), expected, rtol=1e-9)


def test_fortran_order_and_untouched_arguments(rng):
    shapes = {"x": (N, 3), "y": (N, 2), "covariates": (N, 2), "weights": N, "null": N}
    given = {name: rng.uniform(1, 2, shape) for name, shape in shapes.items()}
    given["sketch"] = rng.normal(size=(9, N))
    copies = {name: np.array(value, order="F") for name, value in given.items()}
    expected = rpkrr.distance_test(**given, errors="robust").pvalue
    assert_allclose(rpkrr.distance_test(**copies, errors="robust").pvalue, expected)
    for name in given:
        assert_array_equal(given[name], copies[name])


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf, None, pd.NA, np.ma.masked], ids=repr)
def test_missing_values(xy, name, gap):
    x, y = xy
    spoilt = np.ma.array(x, mask=np.arange(N) < 2) if gap is np.ma.masked else [gap, gap, *x[2:]]
    with pytest.raises(ValueError, match=r"x has 2 missing or infinite values.*nan_policy"):
        EVERY[name](spoilt, y)
    assert_allclose(EVERY[name](spoilt, y, nan_policy="omit"), EVERY[name](x[2:], y[2:]))


@pytest.mark.parametrize("errors", ["cluster", "hac"])
@pytest.mark.parametrize("sketch", ["auto", "gaussian", "dense", "sparse matrix"])
def test_rows_are_omitted_across_all_inputs(rng, errors, sketch):
    n = 40_000
    names = ["x", "y", "covariates", "weights", "null", *["groups"] * (errors == "cluster")]
    given = {name: rng.integers(1, 200, n) * 1.0 for name in names}
    for values in given.values():
        values[rng.integers(n, size=300)] = np.nan
    kept = np.isfinite(list(given.values())).all(axis=0)
    sketches = sketch, sketch
    if sketch in ("dense", "sparse matrix"):
        matrix = rng.normal(size=(6, n)) * (rng.random((6, n)) < 0.01)
        wrap = np.asarray if sketch == "dense" else scipy.sparse.csc_matrix
        sketches = wrap(matrix), wrap(matrix[:, kept])
    result = rpkrr.distance_test(**given, errors=errors, sketch=sketches[0], nan_policy="omit")
    clean = {name: values[kept] for name, values in given.items()}
    expected = rpkrr.distance_test(**clean, errors=errors, sketch=sketches[1])
    assert result.n == kept.sum()
    assert result.statistic == pytest.approx(expected.statistic, rel=1e-6)
    assert result.zscore == pytest.approx(expected.zscore, rel=1e-6)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(
    "x, message",
    [
        (["1,5"] * N, "x holds numbers as text, such as '1,5'"),
        (np.ones(N) * 1j, "x is complex"),
        (np.ones((N, 2, 2)), "x must have one or two dimensions"),
        (np.ones((N, 0)), "x has no columns"),
        ([[1, 2], [3]], "x has rows of unequal length"),
        (None, "x must be an array"),
        (np.full(N, np.nan), "no complete row is left: x has 120 missing"),
        (np.arange(N) * 1e200, "x reaches"),
        (scipy.sparse.eye(N), "x is a sparse matrix"),
    ],
    ids=range(9),
)
def test_unusable_x(xy, name, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        EVERY[name](x, xy[1])


@pytest.mark.parametrize("name", PAIRED)
def test_unusable_y(xy, name):
    x, y = xy
    for arguments, message in [
        ((x, y[1:]), "y has 119 rows, but x has 120"),
        (([], []), "x is empty"),
        ((x, y.astype(str)), "y holds numbers as text"),
        ((x, y + 0j), "y is complex"),
        ((x, np.where(x == x[0], np.nan, y)), r"y has \d+ missing"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            PAIRED[name](*arguments)


@pytest.mark.parametrize("test", TESTS)
def test_nothing_to_test(xy, test):
    x, y = xy
    for arguments, options, message in [
        ((x * 0 + 0.1, y), {}, "x is constant"),
        ((x, y * 0 + 0.1), {}, "y is constant"),
        ((x, 0.1 * x + 1e6 / 3), {"null": "linear"}, "y fits the null exactly"),
        ((x, (x / 7 - 3) ** 3), {"null": rpkrr.Polynomial(3)}, "y fits the null exactly"),
        ((x, y), {"covariates": y / 3}, "y fits the null exactly"),
        ((x, np.sin(x)), {"null": np.sin}, "y fits the null exactly"),
        ((x % 2, y), {"null": "linear"}, "too few distinct values"),
        ((x % 3, y), {"null": rpkrr.Polynomial(2)}, "too few distinct values"),
        ((x[:2], y[:2]), {}, "x has too few rows"),
        ((x[:5], y[:5]), {"null": rpkrr.Polynomial(9)}, "x has too few rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            test(*arguments, **options)
    assert test(x, y * 0 + 0.1, noise_var=1).pvalue == pytest.approx(1)


@pytest.mark.parametrize("test", TESTS)
def test_y_without_noise(xy, test):
    for x in xy[0], xy[0] % 2:
        assert -np.inf < test(x, x**2).log_pvalue < -40


@pytest.mark.parametrize("name", ["distance", "adaptive"])
def test_collinear_covariates_add_nothing(rng, xy, name):
    z = rng.normal(size=(N, 2))
    more = np.column_stack([z, z @ [0.3, 7] + 2, np.full(N, 0.1), xy[0] / 3])
    expected = PAIRED[name](*xy, covariates=z, null="linear")
    found = getattr(rpkrr, f"{name}_test")(*xy, covariates=more, null="linear")
    assert found.pvalue == pytest.approx(expected, rel=1e-5)
    with pytest.warns(rpkrr.RPKRRWarning, match="collinear"):
        assert found.fit.n == N


def test_constant_columns_add_nothing(rng):
    x, y = rng.normal(size=(N, 2)), rng.normal(size=N)
    padded = np.column_stack([x, np.full(N, 0.1)])
    assert PAIRED["distance"](padded, y) == pytest.approx(PAIRED["distance"](x, y), rel=1e-6)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("sketch", ["auto", "sparse", "gaussian", "eigen", "exact"])
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("design", ["two", "three", "mostly zero", "duplicated", "n < s"])
def test_degenerate_designs_keep_size_and_power(rng, sketch, d, design):
    x = {
        "two": np.tile(rng.integers(2, size=(N, 1)), d),
        "three": rng.integers(3, size=(N, d)),
        "mostly zero": rng.random((N, d)) * (rng.random((N, 1)) < 0.15),
        "duplicated": np.repeat(rng.random((N // 4, d)), 4, axis=0),
        "n < s": rng.random((15, d)),
    }[design]
    y = rng.normal(size=(len(x), 121))
    y[:, 0] += 30 * x[:, 0]
    p = rpkrr.distance_test(x, y, sketch=sketch, sketch_size=N if sketch == "exact" else 30).pvalue
    assert p[0] < 0.01 and abs(np.mean(p[1:] < 0.2) - 0.2) < 3.5 * np.sqrt(0.16 / 120)


def test_an_extreme_outlier_in_x_warns_only_where_it_does_harm(rng):
    x = np.append(rng.random(N), 1e9)
    y = np.sin(6 * x) + 0.3 * rng.normal(size=N + 1)
    with pytest.warns(rpkrr.RPKRRWarning, match="millionth of its range|sketch"):
        rpkrr.distance_test(x, y, kernel=rpkrr.Sobolev())
    result = rpkrr.distance_test(x, y)
    assert result.pvalue < 1e-10 and result.component == "ranks of x"
    assert result.fit.predict([0.25, 0.75]) == pytest.approx([1, -1], abs=0.3)


@pytest.mark.parametrize("function", MODELS)
@pytest.mark.parametrize(
    "options, message",
    [
        ({"errors": "hc3"}, "errors must be one of"),
        ({"errors": "cluster"}, "groups and errors"),
        ({"groups": np.ones(N)}, "groups and errors"),
        ({"errors": "cluster", "groups": np.ones(N)}, "groups has one distinct value"),
        ({"max_lag": 3}, "max_lag applies only"),
        ({"errors": "hac", "max_lag": N}, "max_lag must be below"),
        ({"errors": "hac", "noise_var": 1}, "noise_var cannot"),
        ({"noise_var": 0}, "noise_var must be positive"),
        ({"weights": np.zeros(N)}, "weights must be positive"),
        ({"weights": np.ones((N, 2))}, "weights must be one column"),
        ({"covariates": np.ones(3)}, "covariates has 3 rows"),
        ({"sketch": "fourier"}, "sketch must be one of"),
        ({"sketch": None}, "sketch must be a name or a matrix"),
        ({"sketch": np.ones((N, 3))}, r"sketch must have shape \(s, 120\)"),
        ({"sketch": np.zeros((3, N))}, "sketch is zero"),
        ({"sketch": np.full((3, N), np.nan)}, "sketch has 360 missing"),
        ({"sketch": np.ones((3, N)), "sketch_size": 4}, "sketch_size is 4"),
        ({"sketch_size": 0}, "sketch_size must be at least 1"),
        ({"sketch_size": 2.5}, "sketch_size must be an integer"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
        ({"rng": "seed"}, "rng must be"),
        ({"n_threads": 0}, "n_threads must be"),
        ({"progress": "yes"}, "progress must be"),
    ],
    ids=range(23),
)
def test_bad_shared_options(xy, function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(*xy, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"null": "quadratic"}, "null must be one of"),
        ({"null": None}, "null must be one of"),
        ({"null": lambda x: x[:5]}, "null must give one value for each row"),
        ({"null": lambda x: x * np.nan}, "null returned values"),
        ({"lam": -1}, "lam must be positive"),
        ({"lam": "aic"}, "lam must be one of"),
        ({"lam": 1e300}, "lam is 1e.300"),
        ({"method": "permutation"}, "method must be one of"),
        ({"kernel": "rbf"}, "kernel must be one of"),
        ({"kernel": rpkrr.Gaussian}, "kernel must be an instance"),
        ({"kernel": rpkrr.Gaussian([1, 2])}, "length_scale has 2 entries"),
        ({"kernel": lambda a, b: a}, "kernel must return shape"),
        ({"kernel": lambda a, b: a @ b.T * np.nan}, "kernel returned values"),
        ({"kernel": lambda a, b: 1 + np.abs(a - b.T), "sketch": "gaussian"}, "not positive"),
        ({"kernel": lambda a, b: 1 + np.abs(a - b.T)}, "not positive"),
        ({"kernel": lambda a, b: np.exp(-np.abs(a - b.T - 1))}, "kernel is not"),
    ],
    ids=range(16),
)
def test_bad_test_options(xy, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rpkrr.distance_test(*xy, **options)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rpkrr.Gaussian(0), "length_scale must be positive"),
        (lambda: rpkrr.Matern(2), "nu must be"),
        (lambda: rpkrr.Sobolev(0), "order must be"),
        (lambda: rpkrr.PeriodicSobolev(domain=(1, 1)), "domain must have low < high"),
        (lambda: rpkrr.Polynomial(-1), "degree must be"),
        (lambda: rpkrr.adaptive_test(np.eye(9), np.arange(9)), "takes one column"),
    ],
)
def test_bad_specifications(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "options",
    [
        {"sketch": "exact"},
        {"sketch": "gaussian", "kernel": rpkrr.Gaussian()},
        {"sketch": "gaussian"},
        {"sketch": "eigen"},
        {"sketch_size": 10**6},
        {"null": rpkrr.Polynomial(10**6)},
    ],
)
def test_requests_beyond_reach_are_refused_before_allocating(options):
    x = np.lib.stride_tricks.sliding_window_view(np.arange(10**7, dtype=np.int32), 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"above the limit of [\d,]+; \w+"):
            rpkrr.distance_test(x, x, **options)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
