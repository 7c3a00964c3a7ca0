"""Whole calls on the linear route, with validation and the p-value, on two threads."""

import timeit
from functools import partial
from pathlib import Path

import inputs
import numpy as np
import peers
import pytest
from conftest import both, by_law, iid_and_default
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import rpkrr

# One draw in a thousand has a false warning of serial correlation.
pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
CUBIC = "s(a, bs = 'cr', k = 40)"


def data(n, d):
    return partial(inputs.curve, n, d)


def call(**options):
    return partial(rpkrr.distance_test, **options)


def calls(**options):
    return iid_and_default(call(**options))


def test_a_thousand_rows(against):
    """Medians, since the time of a call this small depends on its p-value."""
    sets = [inputs.curve(1000) for _ in range(101)]
    peer = peers.gam_seconds(sets, "y ~ s(x, bs = 'cr')")
    times = [
        np.median([timeit.timeit(partial(test, x, y), number=1) for x, y in sets])
        for test in calls()
    ]
    against("n = 1,000", "mgcv's gam", *times, peer, least=3, least_by_default=2)


def test_ten_million_rows(race, compare):
    def measure(law):
        return race(partial(inputs.column, 10**7, law), *calls(), np.matmul, rounds=8)

    iid, default, dot = by_law(measure)
    compare("n = 1e7, iid: time over x @ y", iid, dot, most=14)
    # The target of 14, times that of 2 for the default over "iid".
    compare("n = 1e7, default: time over x @ y", default, dot, most=28)


def test_ten_million_rows_against_mgcv(race, against):
    def measure(law):
        draw = partial(inputs.column, 10**7, law)
        x, y = draw()
        peer = peers.bam_seconds({"y": y, "a": x}, [f"y ~ {peers.cubic('a', x, 40)}"])
        return *race(draw, *calls(), rounds=4), peer

    against("n = 1e7", "mgcv", *by_law(measure), least=250)


@pytest.mark.parametrize(
    "name, d, options, term, target",
    [
        ("Gaussian sketch, s = 44", 1, {"sketch": "gaussian", "sketch_size": 44}, CUBIC, 3),
        ("d = 3, s = 125", 3, {"sketch_size": 125}, "te(a, b, c, k = 5)", 5),
    ],
    ids=["sweep", "three"],
)
def test_against_mgcv(race, against, name, d, options, term, target):
    x, y = inputs.curve(10**6, d)
    columns = dict(zip("yabc", [y, *x.reshape(len(y), d).T], strict=False))
    peer = peers.bam_seconds(columns, [f"y ~ {term}"], rounds=2)
    times = race(data(10**6, d), *calls(**options), rounds=8)
    against(f"n = 1e6, {name}", "mgcv", *times, peer, least=target)


def test_against_nystroem(race, against):
    pipeline = make_pipeline(
        Nystroem(gamma=0.34, n_components=200, random_state=0), Ridge(copy_X=False)
    )
    times = race(data(10**6, 3), *calls(sketch_size=200), pipeline.fit, rounds=3)
    against("n = 1e6, d = 3, s = 200", "Nystroem and Ridge", *times, least=4)


def test_against_kernel_ridge(race, against):
    model = KernelRidge(kernel="rbf")
    times = race(data(4096, 1), *calls(), lambda x, y: model.fit(x[:, None], y))
    against("n = 4,096", "KernelRidge.fit", *times, least=20)


def test_many_responses(race, record):
    own, one = race(
        lambda: (*inputs.curve(10**6, 3), inputs.generator().standard_normal((10**6, 100))),
        lambda x, _, many: rpkrr.distance_test(x, many, errors="iid"),
        lambda x, y, _: rpkrr.distance_test(x, y, errors="iid"),
        rounds=3,
    )
    record("n = 1e6, d = 3, iid: 100 responses over one", own / one, both(own, one), most=3)


@pytest.mark.parametrize("d", [1, 3])
def test_growth(race, compare, d):
    test = call(sketch_size=64)

    def measure(draw):
        return race(draw, test, lambda x, y: test(x[: 10**6], y[: 10**6]), rounds=3)

    if d == 1:
        large, small = by_law(lambda law: measure(partial(inputs.column, 10**7, law)))
    else:
        large, small = measure(data(10**7, d))
    compare(f"d = {d}, s = 64: n = 1e7 over 1e6", large, small, most=12)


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
