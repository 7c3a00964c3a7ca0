"""Families, whole tables and thousands of responses, on two threads."""

from functools import partial

import inputs
import peers
import pytest
from conftest import both

import rpkrr


def smooth(column):
    return f"s({column}, bs = 'cr', k = 20)"


def test_screen(race, record):
    data = inputs.table(10**5, 100)
    peer = peers.bam_seconds(data, [f"y ~ {smooth(name)}" for name in data if name != "y"])
    ours = partial(rpkrr.screen, response="y", errors="iid")
    (own,) = race(lambda: [inputs.table(10**5, 100)], ours, rounds=3)
    record("screen, 100 columns, n = 1e5, iid: times mgcv", peer / own, both(own, peer), least=20)


def test_binomial(race, record):
    x, y = inputs.events(10**6)
    peer = peers.bam_seconds({"x": x, "y": y}, [f"y ~ {smooth('x')}"], "binomial", rounds=2)
    (own,) = race(
        partial(inputs.events, 10**6),
        lambda x, y: rpkrr.distance_test(x, y, family="binomial", errors="iid").fit,
    )
    record("binomial test and fit, n = 1e6, iid: times mgcv", peer / own, both(own, peer), least=10)


@pytest.mark.parametrize("family, target", [("gaussian", 15), ("binomial", 15)])
def test_additive_model(race, record, family, target):
    def fit(data):
        return rpkrr.additive_model(data, "y", family=family, errors="iid").table

    data = inputs.table(10**6, 8, family)
    formula = "y ~ " + " + ".join(smooth(name) for name in data if name != "y")
    peer = peers.bam_seconds(data, [formula], family)
    large, own = race(
        lambda: [inputs.table(10**7, 8, family)], fit, lambda data: fit(data[: 10**6]), rounds=3
    )
    name = f"additive_model, 8 columns, {family}, iid"
    record(f"{name}, n = 1e6: times mgcv", peer / own, both(own, peer), least=target)
    record(f"{name}: n = 1e7 over 1e6", large / own, both(large, own), most=12)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_sparse_counts_against_flashs(race, record):
    pytest.importorskip("flashs")
    peer = peers.flashs_seconds(*inputs.spots(10**5, 2000)[:2])
    (own,) = race(
        partial(inputs.spots, 10**5, 2000),
        lambda x, y, at: rpkrr.distance_test(x, y, family="poisson", offset=at, errors="iid"),
        rounds=3,
    )
    record("1e5 spots, 2,000 genes, iid: times FlashS", peer / own, both(own, peer), least=20)


def test_many_columns(race, record):
    def fit(columns):
        return lambda data: rpkrr.additive_model(data, "y", columns=list(data)[:columns]).table

    most, many, few = race(
        lambda: [inputs.table(20_000, 100)], fit(100), fit(50), fit(20), rounds=1
    )
    record("additive_model, n = 20,000: 50 columns over 20", many / few, both(many, few), most=7)
    record("additive_model, n = 20,000: 100 columns over 50", most / many, both(most, many), most=8)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_sparse_counts_in_proportion(race, record):
    def test(x, y, offset):
        return rpkrr.distance_test(x, y, family="poisson", offset=offset)

    few, many = race(
        lambda: [inputs.spots(10**5, genes) for genes in (2000, 20_000)],
        lambda few, _: test(*few),
        lambda _, many: test(*many),
        rounds=1,
    )
    record("1e5 spots: 20,000 genes over 2,000", many / few, both(many, few), most=11)
