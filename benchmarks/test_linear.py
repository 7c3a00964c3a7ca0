"""Whole calls on the linear route, with validation and the p-value, on two threads."""

import timeit
from functools import partial
from pathlib import Path

import numpy as np
import peers
import pytest
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import rpkrr
from rpkrr.datasets import make_beta_mixture, make_polynomial

CUBIC = "s(a, bs = 'cr', k = 40)"


def data(n, d):
    """A signal near the edge of detection, where calibrating the search costs most."""
    return (
        make_beta_mixture(n, 0.8 / n**0.5, rng=1)
        if d == 1
        else make_polynomial(n, 1.3 / n**0.5, rng=1)
    )


def call(x, y, **options):
    return partial(rpkrr.distance_test, x, y, **options)


def both(own, peer):
    return f"{own:.3g} s, {peer:.3g} s"


def test_ten_million_rows(race, record):
    x, y = data(10**7, 1)
    own, robust, *dots = race(
        call(x, y), call(x, y, errors="robust"), *[lambda: x @ y] * 3, rounds=12
    )
    record("n = 1e7: time over x @ y", own / min(dots), both(own, min(dots)), most=25)
    record("n = 1e7: robust over default", robust / own, both(robust, own), most=2.5)


@pytest.mark.parametrize(
    "name, n, d, options, term, target",
    [
        ("n = 1e7", 10**7, 1, {}, CUBIC, 200),
        (
            "n = 1e6, Gaussian sketch, s = 44",
            10**6,
            1,
            {"sketch": "gaussian", "sketch_size": 44},
            CUBIC,
            3,
        ),
        ("n = 1e6, d = 3, s = 125", 10**6, 3, {"sketch_size": 125}, "te(a, b, c, k = 5)", 5),
    ],
    ids=["default", "sweep", "three"],
)
def test_against_mgcv(race, record, name, n, d, options, term, target):
    x, y = data(n, d)
    peer = peers.mgcv_seconds(x, y, term, 1 if n > 10**6 else 2)
    (own,) = race(call(x, y, **options), rounds=8)
    record(f"{name}: times mgcv", peer / own, both(own, peer), least=target)


def test_against_nystroem(race, record):
    x, y = data(10**6, 3)
    pipeline = make_pipeline(
        Nystroem(gamma=0.34, n_components=200, random_state=0), Ridge(copy_X=False)
    )
    own, peer = race(call(x, y, sketch_size=200), partial(pipeline.fit, x, y), rounds=3)
    record(
        "n = 1e6, d = 3, s = 200: times Nystroem and Ridge", peer / own, both(own, peer), least=4
    )


def test_against_kernel_ridge(race, record):
    x, y = data(4096, 1)
    own, peer = race(call(x, y), partial(KernelRidge(kernel="rbf").fit, x[:, None], y))
    record("n = 4,096: times KernelRidge.fit", peer / own, both(own, peer), least=20)


def test_many_responses(race, record):
    x, y = data(10**6, 3)
    many = np.random.default_rng(2).standard_normal((len(y), 100))
    own, one = race(call(x, many), call(x, y), rounds=3)
    record("n = 1e6, d = 3: 100 responses over one", own / one, both(own, one), most=3)


@pytest.mark.parametrize("d", [1, 3])
def test_growth(race, record, d):
    x, y = data(10**7, d)
    large, small = race(
        call(x, y, sketch_size=64), call(x[: 10**6], y[: 10**6], sketch_size=64), rounds=3
    )
    record(f"d = {d}, s = 64: n = 1e7 over 1e6", large / small, both(large, small), most=12)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_draw_time_against_n(record):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for label, d, options, largest in [
        ("default, one column", 1, {}, 8),
        ("default, three columns", 3, {}, 7),
        ("Gaussian sketch, one column", 1, {"sketch": "gaussian"}, 6),
        ("Gaussian sketch, three columns", 3, {"sketch": "gaussian"}, 4.5),
    ]:
        sizes = [int(10**power) for power in [*np.arange(3, largest), largest]]
        times = [
            min(timeit.repeat(call(*data(n, d), **options), number=1, repeat=2)) for n in sizes
        ]
        ax.loglog(sizes, times, "o-", label=label)
        record(f"{label}: million rows a second", sizes[-1] / times[-1] / 1e6, f"n = {sizes[-1]:,}")
    ax.set(xlabel="rows", ylabel="seconds for a whole call, two threads")
    ax.legend(frameon=False)
    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/scaling.png", dpi=90)
