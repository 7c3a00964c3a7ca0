"""Families, whole tables and thousands of responses, on two threads."""

from functools import partial

import inputs
import peers
import pytest
from conftest import both, by_law, iid_and_default

import rpkrr


def smooths(data):
    return [peers.cubic(name, data[name], 20) for name in data if name != "y"]


def test_screen(race, against):
    data = inputs.table(10**5, 100)
    peer = peers.bam_seconds(data, [f"y ~ {term}" for term in smooths(data)])
    ours = iid_and_default(partial(rpkrr.screen, response="y"))
    times = race(lambda: [inputs.table(10**5, 100)], *ours, rounds=3)
    against("screen, 100 columns, n = 1e5", "mgcv", *times, peer, least=20, least_by_default=20)


def test_binomial(race, against):
    def fit(x, y, **options):
        return rpkrr.distance_test(x, y, family="binomial", **options).fit

    x, y = inputs.events(10**6)
    formula = f"y ~ {peers.cubic('x', x, 20)}"
    peer = peers.bam_seconds({"x": x, "y": y}, [formula], "binomial", rounds=2)
    times = race(partial(inputs.events, 10**6), *iid_and_default(fit))
    against("binomial test and fit, n = 1e6", "mgcv", *times, peer, least=10)


def table(data, **options):
    return rpkrr.additive_model(data, "y", **options).table


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_additive_model(race, against, family):
    def measure(law):
        draw = partial(inputs.table, 10**6, 8, family, law)
        data = draw()
        peer = peers.bam_seconds(data, ["y ~ " + " + ".join(smooths(data))], family)
        ours = iid_and_default(partial(table, family=family))
        return *race(lambda: [draw()], *ours, rounds=3), peer

    against(f"additive_model, 8 columns, {family}, n = 1e6", "mgcv", *by_law(measure), least=25)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_growth_of_a_table(race, compare, family):
    fit = partial(table, family=family, errors="iid")

    def measure(law):
        draw = partial(inputs.table, 10**7, 8, family, law)
        return race(lambda: [draw()], fit, lambda data: fit(data[: 10**6]), rounds=1)

    name = f"additive_model, 8 columns, {family}, iid: n = 1e7 over 1e6"
    compare(name, *by_law(measure), most=12)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_sparse_counts_against_flashs(race, against):
    def test(x, y, offset, **options):
        return rpkrr.distance_test(x, y, family="poisson", offset=offset, **options)

    pytest.importorskip("flashs")
    peer = peers.flashs_seconds(*inputs.spots(10**5, 2000)[:2])
    draw = partial(inputs.spots, 10**5, 2000)
    # The default takes minutes, so it is timed once.
    times = *race(draw, partial(test, errors="iid"), rounds=3), *race(draw, test, rounds=0)
    against("1e5 spots, 2,000 genes", "FlashS", *times, peer, least=24, least_by_default=8)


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
        return rpkrr.distance_test(x, y, family="poisson", offset=offset, errors="iid")

    few, many = race(
        lambda: [inputs.spots(10**5, genes) for genes in (2000, 20_000)],
        lambda few, _: test(*few),
        lambda _, many: test(*many),
        rounds=1,
    )
    record("1e5 spots, iid: 20,000 genes over 2,000", many / few, both(many, few), most=11)
