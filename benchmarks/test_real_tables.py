"""Additive models of real tables as `pandas.read_csv` gives them, beside mgcv, on two threads."""

from functools import partial

import numpy as np
import pandas as pd
import peers
import pytest
from conftest import both, public

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore")


def french_motor():
    data = public("french_motor.csv.gz")
    columns = list(data.columns.drop(["ClaimNb", "Exposure"]))
    data = data.assign(y=data["ClaimNb"], exposure=np.log(data["Exposure"]))
    # The table names no clusters, so runs of 100 policies stand for them.
    data["cluster"] = np.arange(len(data)) // 100
    return data, {"columns": columns, "family": "poisson", "offset": "exposure"}


def flights():
    data = public("flights.csv.zip").dropna(subset="arr_delay")
    data = data.assign(y=data["arr_delay"] > 15, cluster=100 * data["month"] + data["day"])
    columns = ["sched_dep_time", "distance", "month", "day", "carrier", "origin", "dest"]
    return data, {"columns": columns, "family": "binomial"}


def table(data, **options):
    return rpkrr.additive_model(data, "y", **options).table


def bam_seconds(data, columns, family, offset=None):
    """A number has 20 functions, or one for each of its values. R's factors are made beforehand."""
    labels = [name for name in columns if not pd.api.types.is_numeric_dtype(data[name])]
    terms = [
        name if name in labels else f"s({name}, bs = 'cr', k = {min(data[name].nunique(), 20)})"
        for name in columns
    ]
    numbers = {name: data[name] for name in ["y", *columns, *filter(None, [offset])]}
    numbers |= {name: pd.factorize(data[name])[0] for name in labels}
    formula = "y ~ " + " + ".join(terms + [f"offset({offset})"] * bool(offset))
    return peers.bam_seconds(numbers, [formula], family, factors=labels)


@pytest.mark.parametrize("load", [french_motor, flights])
def test_against_bam(race, record, load):
    data, options = load()
    peer, plain = bam_seconds(data, **options), partial(table, errors="iid", **options)
    own, robust, cluster = race(
        lambda: [data],
        plain,
        partial(plain, errors="robust"),
        partial(plain, errors="cluster", groups="cluster"),
        rounds=2,
    )
    name = load.__name__
    record(f"{name}, additive model, iid: times mgcv", peer / own, both(own, peer), least=10)
    record(f"{name}: robust over iid", robust / own, both(robust, own), most=2)
    record(f"{name}: cluster over iid", cluster / own, both(cluster, own), most=2)


def test_interactions(race, record):
    data, options = french_motor()
    pairs, plain = [("DrivAge", "BonusMalus"), ("VehAge", "VehPower")], partial(table, **options)
    own, more = race(lambda: [data], plain, partial(plain, interactions=pairs), rounds=2)
    record("french_motor: two interactions over none", more / own, both(more, own), most=2)
