"""Whole calls on the linear route, with validation and the p-value, on two threads."""

import timeit
from functools import partial
from pathlib import Path

import inputs
import numpy as np
import peers
import pytest
from conftest import both
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import rpkrr

CUBIC = "s(a, bs = 'cr', k = 40)"


def data(n, d):
    return partial(inputs.curve, n, d)


def call(**options):
    return partial(rpkrr.distance_test, **options)


def iid(**options):
    """For a peer that takes the variance to be equal."""
    return call(errors="iid", **options)


def test_a_thousand_rows(record):
    """Medians, since the time of a call this small depends on its p-value."""
    sets = [inputs.curve(1000) for _ in range(101)]
    peer = peers.gam_seconds(sets, "y ~ s(x, bs = 'cr')")
    own = np.median([timeit.timeit(partial(iid(), x, y), number=1) for x, y in sets])
    record("n = 1,000, iid: times mgcv's gam", peer / own, both(own, peer), least=3)


def test_ten_million_rows(race, record):
    own, dot = race(data(10**7, 1), call(), np.matmul, rounds=12)
    record("n = 1e7: time over x @ y", own / dot, both(own, dot), most=16)


@pytest.mark.parametrize(
    "name, n, d, options, term, target",
    [
        ("n = 1e7", 10**7, 1, {}, CUBIC, 250),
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
    x, y = inputs.curve(n, d)
    columns = dict(zip("yabc", [y, *x.reshape(n, d).T], strict=False))
    peer = peers.bam_seconds(columns, [f"y ~ {term}"], rounds=1 if n > 10**6 else 2)
    (own,) = race(data(n, d), iid(**options), rounds=8)
    record(f"{name}, iid: times mgcv", peer / own, both(own, peer), least=target)


def test_against_nystroem(race, record):
    pipeline = make_pipeline(
        Nystroem(gamma=0.34, n_components=200, random_state=0), Ridge(copy_X=False)
    )
    own, peer = race(data(10**6, 3), iid(sketch_size=200), pipeline.fit, rounds=3)
    name = "n = 1e6, d = 3, s = 200, iid: times Nystroem and Ridge"
    record(name, peer / own, both(own, peer), least=4)


def test_against_kernel_ridge(race, record):
    model = KernelRidge(kernel="rbf")
    own, peer = race(data(4096, 1), iid(), lambda x, y: model.fit(x[:, None], y))
    record("n = 4,096, iid: times KernelRidge.fit", peer / own, both(own, peer), least=20)


def test_many_responses(race, record):
    own, one = race(
        lambda: (*inputs.curve(10**6, 3), inputs.generator().standard_normal((10**6, 100))),
        lambda x, _, many: rpkrr.distance_test(x, many, errors="iid"),
        lambda x, y, _: rpkrr.distance_test(x, y, errors="iid"),
        rounds=3,
    )
    record("n = 1e6, d = 3, iid: 100 responses over one", own / one, both(own, one), most=3)


@pytest.mark.parametrize("d", [1, 3])
def test_growth(race, record, d):
    test = call(sketch_size=64)
    large, small = race(data(10**7, d), test, lambda x, y: test(x[: 10**6], y[: 10**6]), rounds=3)
    record(f"d = {d}, s = 64: n = 1e7 over 1e6", large / small, both(large, small), most=12)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_draw_time_against_n(record, request):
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
            min(
                timeit.timeit(partial(call(**options), *inputs.curve(n, d)), number=1)
                for _ in range(2)
            )
            for n in sizes
        ]
        ax.loglog(sizes, times, "o-", label=label)
        record(f"{label}: million rows a second", sizes[-1] / times[-1] / 1e6, f"n = {sizes[-1]:,}")
    ax.set(xlabel="rows", ylabel="seconds for a whole call, two threads")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    root = Path(__file__).parents[1]
    folder = root / ("docs/figures" if request.config.getoption("--write-docs") else "build")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "scaling.png", dpi=90)
