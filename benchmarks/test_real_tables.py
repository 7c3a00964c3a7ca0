"""Additive models of real tables as `pandas.read_csv` gives them, beside mgcv, on two threads."""

from functools import partial

import inputs
import pandas as pd
import peers
import pytest
from conftest import iid_and_default

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore")


def table(data, **options):
    return rpkrr.additive_model(data, "y", **options).table


def bam_seconds(data, columns, family, offset=None):
    """A number has 20 functions, or one for each of its values. R's factors are made beforehand."""
    labels = [name for name in columns if not pd.api.types.is_numeric_dtype(data[name])]
    terms = [name if name in labels else peers.cubic(name, data[name], 20) for name in columns]
    numbers = {name: data[name] for name in ["y", *columns, *filter(None, [offset])]}
    numbers |= {name: pd.factorize(data[name])[0] for name in labels}
    formula = "y ~ " + " + ".join(terms + [f"offset({offset})"] * bool(offset))
    return peers.bam_seconds(numbers, [formula], family, factors=labels)


@pytest.mark.parametrize("load", [inputs.french_motor, inputs.flights])
def test_against_bam(race, against, compare, load):
    data, options = load()
    peer = bam_seconds(data, **options)
    ours = partial(table, **options)
    iid, default, robust, cluster = race(
        lambda: [data],
        *iid_and_default(ours),
        partial(ours, errors="robust"),
        partial(ours, errors="cluster", groups="cluster"),
        rounds=2,
    )
    name = load.__name__
    against(f"{name}, additive model", "mgcv", iid, default, peer, least=10, least_by_default=6)
    compare(f"{name}: robust over iid", robust, iid, most=2)
    compare(f"{name}: cluster over iid", cluster, iid, most=2)
    compare(f"{name}: cluster over default", cluster, default, most=2)


def test_interactions(race, compare):
    data, options = inputs.french_motor()
    pairs = [("DrivAge", "BonusMalus"), ("VehAge", "VehPower")]
    plain = partial(table, **options)
    own, more = race(lambda: [data], plain, partial(plain, interactions=pairs), rounds=2)
    compare("french_motor: two interactions over none", more, own, most=2)
