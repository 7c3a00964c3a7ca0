"""What each option costs beside errors="iid", at one column of ten million rows."""

from functools import partial

import inputs
import numpy as np
import peers
import pytest
from conftest import both, by_law, iid_and_default

import rpkrr

N = 10**7


def iid(x, y, _):
    return rpkrr.distance_test(x, y, errors="iid")


def in_clusters(x, y, groups):
    return rpkrr.distance_test(x, y, errors="cluster", groups=groups)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_error_models_and_orders(race, compare):
    calls = {
        "default": lambda x, y, _: rpkrr.distance_test(x, y),
        "robust": lambda x, y, _: rpkrr.distance_test(x, y, errors="robust"),
        "cluster": in_clusters,
        "hac": lambda x, y, _: rpkrr.distance_test(x, y, errors="hac"),
        "iid adaptive_test": lambda x, y, _: rpkrr.adaptive_test(x, y, errors="iid"),
    }
    targets = {"default": 2, "robust": 2.5}

    def measure(law):
        return race(partial(inputs.with_groups, N, law, 1000), iid, *calls.values(), rounds=3)

    plain, *times = by_law(measure)
    for name, own in zip(calls, times, strict=True):
        compare(f"n = 1e7: {name} over iid", own, plain, most=targets.get(name, 4))


def test_ten_covariates(race, compare):
    def measure(law):
        return race(
            partial(inputs.with_covariates, N, law),
            *iid_and_default(
                lambda x, y, z, **more: rpkrr.distance_test(x, y, covariates=z, **more)
            ),
            lambda x, y, z: np.matmul(z.T, z),
            rounds=3,
        )

    plain, default, product = by_law(measure)
    compare("n = 1e7, 10 covariates, iid: time over Z.T @ Z", plain, product, most=3)
    compare("n = 1e7, 10 covariates, default: time over Z.T @ Z", default, product, most=3)


@pytest.mark.parametrize("levels, target", [(1000, 2), (100_000, 1)])
def test_a_factor_against_pyfixest(race, against, levels, target):
    def test(data, **options):
        return rpkrr.distance_test(data["x"], data["y"], covariates=data["g"], **options)

    pytest.importorskip("pyfixest")
    times = race(lambda: [inputs.with_factor(10**6, levels)], *iid_and_default(test), peers.feols)
    against(f"n = 1e6, {levels:,} levels", "feols", *times, least=target)


@pytest.mark.parametrize("clusters", [3000, 100_000])
def test_many_clusters(race, compare, clusters):
    def measure(law):
        return race(partial(inputs.with_groups, N, law, clusters), in_clusters, iid, rounds=3)

    compare(f"n = 1e7: {clusters:,} clusters over iid", *by_law(measure), most=4)


def test_two_columns(race, record):
    one, two = race(
        lambda: (inputs.generator().random((10**6, 2)), *inputs.curve(10**6)),
        lambda _, x, y: rpkrr.distance_test(x, y),
        lambda plane, _, y: rpkrr.distance_test(plane, y),
    )
    record("n = 1e6: two columns over one", two / one, both(two, one), most=12)
