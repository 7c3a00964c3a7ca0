"""What each option costs beside errors="iid", at one column of ten million rows."""

import inputs
import numpy as np
import peers
import pytest
from conftest import both

import rpkrr

N = 10**7


def iid(x, y, _):
    return rpkrr.distance_test(x, y, errors="iid")


def with_groups():
    return *inputs.curve(N), inputs.generator().integers(1000, size=N)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_error_models_and_orders(race, record):
    calls = {
        "robust": lambda x, y, _: rpkrr.distance_test(x, y, errors="robust"),
        "cluster": lambda x, y, g: rpkrr.distance_test(x, y, errors="cluster", groups=g),
        "hac": lambda x, y, _: rpkrr.distance_test(x, y, errors="hac"),
        "iid adaptive_test": lambda x, y, _: rpkrr.adaptive_test(x, y, errors="iid"),
    }
    plain, *times = race(with_groups, iid, *calls.values())
    for name, own in zip(calls, times, strict=True):
        most = 2.5 if name == "robust" else 4
        record(f"n = 1e7: {name} over iid", own / plain, both(own, plain), most=most)


def test_ten_covariates(race, record):
    own, peer = race(
        lambda: (*inputs.curve(N), inputs.generator().random((N, 10))),
        lambda x, y, z: rpkrr.distance_test(x, y, covariates=z),
        lambda x, y, z: np.matmul(z.T, z),
    )
    record("n = 1e7, 10 covariates: time over Z.T @ Z", own / peer, both(own, peer), most=3)


@pytest.mark.parametrize("levels, target", [(1000, 2), (100_000, 1)])
def test_a_factor_against_pyfixest(race, record, levels, target):
    pytest.importorskip("pyfixest")
    own, peer = race(
        lambda: [inputs.with_factor(10**6, levels)],
        lambda data: rpkrr.distance_test(data["x"], data["y"], covariates=data["g"], errors="iid"),
        peers.feols,
    )
    name = f"n = 1e6, {levels:,} levels, iid: times feols"
    record(name, peer / own, both(own, peer), least=target)


@pytest.mark.parametrize("clusters", [3000, 100_000])
def test_many_clusters(race, record, clusters):
    plain, own = race(
        lambda: (*inputs.curve(N), inputs.generator().integers(clusters, size=N)),
        iid,
        lambda x, y, g: rpkrr.distance_test(x, y, errors="cluster", groups=g),
    )
    record(f"n = 1e7: {clusters:,} clusters over iid", own / plain, both(own, plain), most=4)


def test_two_columns(race, record):
    one, two = race(
        lambda: (inputs.generator().random((10**6, 2)), *inputs.curve(10**6)),
        lambda _, x, y: rpkrr.distance_test(x, y),
        lambda plane, _, y: rpkrr.distance_test(plane, y),
    )
    record("n = 1e6: two columns over one", two / one, both(two, one), most=12)
